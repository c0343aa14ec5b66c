"""Finds the records that prove a finding or explain a failure.

A saga's summary has the Kafka time of each signal, so these records are looked up by time, however long the saga is.
A slot is the name under which the summary keeps one signal of one step.
"""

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

# Any number of a saga's records may fall in a range of time, and each one that is read has to be decoded.
_MAX_RECORDS_READ = 200
# A page lists many findings, so each shows only enough records to make its point.
_MAX_RECORDS_SHOWN = 6
_MAX_DIFFERENT_RESULTS = 3
_MAX_LATER_SIGNALS = 2


def evidence(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, kind: str) -> list[int]:
    """Return the ids of the records that prove the saga's finding of this kind, oldest first."""
    definition = definitions.definition(saga.type)
    steps = verdict.findings.get(kind, [])
    if kind == "duplicate_step":
        events = [event for step in steps for event in _different_results(definitions, saga, verdict, step)]
    else:
        events = _first_events(definitions, saga, verdict, _proving_slots(definition, verdict, kind, steps))
    events.sort(key=lambda event: event.time)
    record_ids = list(dict.fromkeys(event.stored_as for event in events))
    return record_ids[:_MAX_RECORDS_SHOWN]


def failures(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict) -> list[int]:
    """Return the ids of the records that may say why the saga is rolling back, the likeliest first."""
    slots = [*(slot(step, "failed") for step in verdict.shape.failed), SAGA_FAILED]
    return [event.stored_as for event in _first_events(definitions, saga, verdict, slots)]


def latest_failure(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, step: str) -> list[int]:
    """Return the ids of the records with which a step last failed."""
    name = slot(step, "failed")
    if name not in verdict.signals:
        return []
    events = _read_events(definitions, saga, time=verdict.signals[name].last_kafka)
    return [event.stored_as for event in events if name in _slots_of(event)]


def _proving_slots(definition: Definition, verdict: Verdict, kind: str, steps: list[str]) -> list[str]:
    """Return the slots whose first records prove a finding of this kind about these steps."""
    step_names = list(definition.steps)
    if kind == "compensation_out_of_order":
        earliest = min(map(step_names.index, steps), default=0)
        return [slot(step, "compensated") for step in step_names[earliest:]]
    if kind == "after_resolution":
        return [slot(step, signal) for step in steps for signal in ("completed", "compensating", "compensated")]
    if kind == "missing_event":
        # An event is known to be missing because the saga went past it.
        latest = max(map(step_names.index, steps), default=0)
        later_slots = [name for step in step_names[latest:] for name in definition.steps[step].slots.values()]
        seen_later = [name for name in later_slots if name in verdict.signals]
        went_past = seen_later[:_MAX_LATER_SIGNALS] or [SAGA_COMPLETED]
        return [*(slot(step, "started") for step in steps), *went_past]

    # The other findings are about what came after the rollback began.
    if not verdict.shape.rolling_back:
        return []
    began_at = rollback_began(definition, verdict.shape, verdict.signals)
    rollback_start = [name for name, seen in verdict.signals.items() if seen.first == began_at]
    if kind == "conflicting_outcome":
        return [*rollback_start, SAGA_COMPLETED]
    late_signal = "completed" if kind == "late_success" else "started"
    return [*rollback_start, *(slot(step, late_signal) for step in steps)]


def _first_events(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, slots: Collection[str]) -> list[Event]:
    """Return the first event of each slot that has one, in the order of the slots."""
    first_times = {name: verdict.signals[name].first_kafka for name in slots if name in verdict.signals}
    if not first_times:
        return []
    candidates = _read_events(definitions, saga, time__in=set(first_times.values()))
    first_events = []
    for name, time in first_times.items():
        for event in candidates:
            if event.record.time == time and name in _slots_of(event):
                first_events.append(event)
                break
    return first_events


def _different_results(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict, step: str) -> list[Event]:
    """Return the first event for each of the different results with which the step completed."""
    seen = verdict.signals.get(slot(step, "completed"))
    if seen is None:
        return []
    events = _read_events(definitions, saga, time__range=(seen.first_kafka, seen.last_kafka))
    # The limit on a read may have cut that range short, so its end is read as well.
    events += _read_events(definitions, saga, time=seen.last_kafka)
    by_result: dict[str, Event] = {}
    for event in events:
        for route in event.routes:
            if route.signal == "completed" and step in route.steps:
                result = result_of(route.results[route.steps.index(step)], event)
                if result is not None:
                    by_result.setdefault(result, event)
    return list(by_result.values())[:_MAX_DIFFERENT_RESULTS]


def _slots_of(event: Event) -> set[str]:
    return {slot(step, route.signal) for route in event.routes for step in route.steps or ("",)}


def _read_events(definitions: ActiveDefinitions, saga: Saga, **time_lookup: object) -> list[Event]:
    """Decode the saga's records at the given Kafka times, oldest first. There are none while a decoder is down."""
    definition = definitions.definition(saga.type)
    saga_ids = all_ids(definition, saga.external_id)
    stored = StoredRecord.objects.filter(saga=saga, **time_lookup).order_by("time")
    record_ids = list(stored.values_list("id", flat=True)[:_MAX_RECORDS_READ])
    try:
        events = [event_of(definitions, definition, saga_ids, row) for row in record_rows.by_id(record_ids)]
    except DecoderUnavailableError:
        return []
    return [event for event in events if event]
