"""Finds the record that should have set off a step for which a saga still waits."""

from typing import NamedTuple

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.record import Record
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids, event_of
from saga_monitor.store import record_rows

# The awaited record is among a saga's last, so a very long saga need not be read whole.
_LATEST_RECORDS = 500


class AwaitedRecord(NamedTuple):
    record: Record
    is_command: bool
    """Otherwise it is the event of an earlier step, which other services may read too."""
    imported: bool


def find_awaited_records(
    definitions: ActiveDefinitions, saga: LoadedSaga, step: str, *, undoing: bool
) -> list[AwaitedRecord]:
    """List the copies of the step's command, newest first.

    Where no command was seen, this lists the copies of the latest event that should have triggered the step.
    """
    definition = saga.definition
    saga_ids = all_ids(definition, saga.row.external_id)
    newest_first = []
    for row in record_rows.latest_of_saga(saga.row.id, _LATEST_RECORDS):
        event = event_of(definitions, definition, saga_ids, row)
        if event and not event.original:
            newest_first.append((event, row.imported))

    command = "compensating" if undoing else "started"
    commands = [
        AwaitedRecord(event.record, is_command=True, imported=imported)
        for event, imported in newest_first
        if any(route.signal == command and step in route.steps for route in event.routes)
    ]
    if commands:
        return commands
    beside = _steps_beside(definition, step)
    triggers = [(event, imported) for event, imported in newest_first if _is_trigger(event, beside, undoing=undoing)]
    return [
        AwaitedRecord(event.record, is_command=False, imported=imported)
        for event, imported in triggers
        if event.routes == triggers[0][0].routes
    ]


def _steps_beside(definition: Definition, name: str) -> set[str]:
    """Name the steps in the other branches of this step's stage."""
    step = definition.steps[name]
    stage = next(stage for stage in definition.stages if step in stage.steps)
    return {other.name for branch in stage.branches if step not in branch for other in branch}


def _is_trigger(event: Event, beside: set[str], *, undoing: bool) -> bool:
    """Whether the event can set a step off. A step that runs beside it does so only by failing."""
    signals = ("compensated", "failed") if undoing else ("completed",)
    return any(
        route.signal in signals and (route.signal == "failed" or not beside.issuperset(route.steps))
        for route in event.routes
    )
