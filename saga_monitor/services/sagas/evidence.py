"""The records that prove a finding or explain a failure. The summary's times lead to them, however long the saga."""

from collections.abc import Collection

from saga_monitor.domain.definition import SAGA_COMPLETED, SAGA_FAILED, Definition, slot
from saga_monitor.domain.event import Event
from saga_monitor.domain.findings import rollback_began
from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.domain.summary import result_of
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import all_ids, event_of
from saga_monitor.store import record_rows
from saga_monitor.store.models import Saga, StoredRecord

_MOST_READ, _MOST_SHOWN = 200, 6


def evidence(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, kind: str) -> list[int]:
    """The ids of the records, oldest first."""
    definition, steps = definitions.definition(saga.type), verdict.findings.get(kind, [])
    if kind == "duplicate_step":
        found = [event for step in steps for event in _different_results(definitions, saga, verdict, step)]
    else:
        found = _firsts(definitions, saga, verdict, _proving_slots(definition, verdict, kind, steps))
    return list(dict.fromkeys(event.stored_as for event in sorted(found, key=lambda event: event.time)))[:_MOST_SHOWN]


def failures(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict) -> list[int]:
    """The ids of the records that may say why the saga is rolling back, the likeliest first."""
    slots = [*(slot(step, "failed") for step in verdict.shape.failed), SAGA_FAILED]
    return [event.stored_as for event in _firsts(definitions, saga, verdict, slots)]


def _proving_slots(definition: Definition, verdict: Verdict, kind: str, steps: list[str]) -> list[str]:
    signals, names = verdict.signals, list(definition.steps)
    if kind == "compensation_out_of_order":
        return [slot(name, "compensated") for name in names[min(map(names.index, steps), default=0) :]]
    if kind == "after_resolution":
        return [slot(step, signal) for step in steps for signal in ("completed", "compensating", "compensated")]
    if kind == "missing_event":
        later = names[max(map(names.index, steps), default=0) :]
        implying = [name for step in later for name in definition.steps[step].slots.values() if name in signals]
        return [*(slot(step, "started") for step in steps), *(implying[:2] or [SAGA_COMPLETED])]
    if not verdict.shape.rolling_back:
        return []
    began = rollback_began(definition, verdict.shape, signals)
    turn = [name for name, seen in signals.items() if seen.first == began]
    if kind == "conflicting_outcome":
        return [*turn, SAGA_COMPLETED]
    return [*turn, *(slot(step, "completed" if kind == "late_success" else "started") for step in steps)]


def _firsts(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, slots: Collection[str]) -> list[Event]:
    """The first record of each of those signals that was seen, in their order."""
    times = {name: verdict.signals[name].first_kafka for name in slots if name in verdict.signals}
    events = _events(definitions, saga, time__in=set(times.values())) if times else []
    firsts = (
        next((event for event in events if event.record.time == time and name in _slots_of(event)), None)
        for name, time in times.items()
    )
    return [event for event in firsts if event]


def _different_results(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, step: str) -> list[Event]:
    seen = verdict.signals.get(slot(step, "completed"))
    if seen is None:
        return []
    by_result: dict[str | None, Event] = {}
    for event in _events(definitions, saga, time__range=(seen.first_kafka, seen.last_kafka)) + _events(
        definitions, saga, time=seen.last_kafka
    ):
        for route in event.routes:
            if route.signal == "completed" and step in route.steps:
                by_result.setdefault(result_of(route.results[route.steps.index(step)], event), event)
    return [event for result, event in by_result.items() if result is not None][:3]


def _slots_of(event: Event) -> set[str]:
    return {slot(step, route.signal) for route in event.routes for step in route.steps or ("",)}


def _events(definitions: ActiveDefinitions, saga: Saga, **when: object) -> list[Event]:
    definition = definitions.definition(saga.type)
    ids = all_ids(definition, saga.external_id)
    rows = StoredRecord.objects.filter(saga=saga, **when).order_by("time").values_list("id", flat=True)[:_MOST_READ]
    try:
        return [
            event for row in record_rows.by_id(list(rows)) if (event := event_of(definitions, definition, ids, row))
        ]
    except DecoderUnavailableError:
        return []
