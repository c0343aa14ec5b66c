"""Finds the record that should have set off a step for which a saga still waits."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.record import Record
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids, event_of
from saga_monitor.store import record_rows
from saga_monitor.store.record_rows import RecordRow

# The awaited record is among a saga's last, so a very long saga need not be read whole.
_LATEST_RECORDS = 500


class AwaitedRecord(NamedTuple):
    record: Record
    is_command: bool
    """Otherwise it is the event of an earlier step, which other services may read too."""
    imported: bool
    row_id: int
    stream_id: int


def find_awaited_records(
    definitions: ActiveDefinitions, saga: LoadedSaga, step: str, *, undoing: bool
) -> list[AwaitedRecord]:
    """List the copies of the step's command, newest first.

    Where no command was seen, this lists the copies of the latest event that should have triggered the step.
    """
    rows = record_rows.latest_of_saga(saga.row.id, _LATEST_RECORDS)
    return awaited_among(definitions, saga, rows, step, undoing=undoing)


def latest_records(sagas: Collection[LoadedSaga]) -> dict[int, list[RecordRow]]:
    """Read the records that `awaited_among` needs for many sagas at once, by the saga's row id."""
    rows: dict[int, list[RecordRow]] = defaultdict(list)
    short = [saga.row.id for saga in sagas if saga.row.records <= _LATEST_RECORDS]
    for row in sorted(record_rows.of_sagas(short), key=lambda row: (row.record.time, row.id), reverse=True):
        rows[row.saga_id or 0].append(row)
    for saga in sagas:
        if saga.row.records > _LATEST_RECORDS:
            rows[saga.row.id] = record_rows.latest_of_saga(saga.row.id, _LATEST_RECORDS)
    return rows


def awaited_among(
    definitions: ActiveDefinitions, saga: LoadedSaga, rows: Sequence[RecordRow], step: str, *, undoing: bool
) -> list[AwaitedRecord]:
    """Do as `find_awaited_records`, given the saga's latest records, newest first."""
    definition = saga.definition
    saga_ids = all_ids(definition, saga.row.external_id)
    newest_first = []
    for row in rows:
        event = event_of(definitions, definition, saga_ids, row)
        if event and not event.original:
            newest_first.append((event, row))

    command = "compensating" if undoing else "started"
    commands = [
        _awaited(row, is_command=True)
        for event, row in newest_first
        if any(route.signal == command and step in route.steps for route in event.routes)
    ]
    if commands:
        return commands
    beside = _steps_beside(definition, step)
    triggers = [(event, row) for event, row in newest_first if _is_trigger(event, beside, undoing=undoing)]
    return [_awaited(row, is_command=False) for event, row in triggers if event.routes == triggers[0][0].routes]


def _awaited(row: RecordRow, *, is_command: bool) -> AwaitedRecord:
    return AwaitedRecord(row.record, is_command, row.imported, row.id, row.stream_id)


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
