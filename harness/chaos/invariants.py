"""Checks what must hold after any faults. Each check yields a sentence for each breach."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from harness.chaos.evidence import Evidence
from harness.chaos.scenarios import FINAL_LABELS, TIMEOUT_SECONDS
from harness.chaos.services import ProducedRecord
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.states import OutboxState, SagaState


def records_are_stored_once(evidence: Evidence) -> Iterator[str]:
    """Check that the store has exactly the records that Kafka has."""
    in_kafka = Counter(
        (record.topic, record.partition, record.offset, record.key, record.value) for record in evidence.in_kafka
    )
    for problem, records in (
        ("lost", in_kafka - evidence.in_store),
        ("stored once too often", evidence.in_store - in_kafka),
    ):
        for topic, partition, offset, *_ in records:
            yield f"{topic}[{partition}]@{offset} was {problem}"


def store_equals_replay(evidence: Evidence) -> Iterator[str]:
    """Check that every saga that was produced is in the store, as a replay computes it."""
    for saga_id in sorted({*evidence.sagas, *evidence.replayed, *evidence.produced}):
        stored = evidence.sagas.get(saga_id)
        replayed = evidence.replayed.get(saga_id)
        if stored != replayed or stored is None:
            yield f"{saga_id} is {stored} in the store, and {replayed} in the replay"


def counters_are_exact(evidence: Evidence) -> Iterator[str]:
    """Check each web process's metrics against the replayed sagas and Kafka's records."""
    sagas = evidence.replayed.values()
    states = Counter(saga["state"] for saga in sagas)
    stuck = Counter(saga["state"] for saga in sagas if saga["stuck"])
    expected: list[tuple[str, dict[str, str], int]] = [
        ("saga_started_total", {}, len(sagas)),
        ("saga_compensating_total", {}, states[SagaState.COMPENSATING] + states[SagaState.FAILED]),
        ("saga_findings_total", {}, sum(len(saga["findings"]) for saga in sagas)),
    ]
    for state in (SagaState.COMPLETED.value, SagaState.FAILED.value):
        expected += [(f"saga_{state}_total", {}, states[state])]
        expected += [("saga_duration_seconds_count", {"outcome": state}, states[state])]
    for state in (SagaState.STARTED.value, SagaState.PENDING.value, SagaState.COMPENSATING.value):
        expected += [("saga_in_flight", {"state": state}, states[state])]
        expected += [("saga_stuck_count", {"state": state}, stuck[state])]
    for topic, count in Counter(record.topic for record in evidence.in_kafka).items():
        expected += [("saga_monitor_records_total", {"topic": topic}, count)]
    for samples in evidence.metrics:
        for name, labels, expected_value in expected:
            value = sum(
                sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items()
            )
            if value != expected_value:
                yield f"{name}{labels or ''} is {value:g}, and should be {expected_value}"


def actions_are_accounted_for(evidence: Evidence) -> Iterator[str]:
    """Check that each accepted retry is audited, and is either in Kafka or shown as not sent."""
    copies = _copies_in_kafka(evidence)
    sends = {send.action: send for send in evidence.sends}
    newest = {send.letter: send for send in evidence.sends}
    for action in sorted(evidence.accepted.keys() - evidence.audited):
        yield f"action {action} was accepted, and is not in the audit log"
    for action in sorted(evidence.audited - copies.keys()):
        send = sends.get(action)
        if send is None or send.state not in (OutboxState.FAILED, OutboxState.CANCELLED, OutboxState.UNKNOWN):
            yield f"action {action} is not in Kafka, and its send is {send.state if send else 'missing'}"
        elif newest[send.letter] is send and not evidence.letters[send.letter]["send_problem"]:
            yield f"action {action} is not in Kafka, and letter {send.letter} does not say so"
    for action in sorted(copies):
        if action not in sends or sends[action].state not in (OutboxState.SENT, OutboxState.UNKNOWN):
            yield f"action {action} is in Kafka, and is not shown as sent"


def retries_are_sent_once(evidence: Evidence) -> Iterator[str]:
    """Check that no retry is in Kafka twice, and no record was retried more often than dead-lettered."""
    for action, count in _copies_in_kafka(evidence).items():
        if count > 1:
            yield f"the destination holds action {action} {count} times"
    # Nobody forces a retry, so not even two actions may answer one dead-lettering.
    letters = Counter(record.key for record in evidence.in_kafka if record.topic == "dead")
    retries = Counter(record.key for record in evidence.in_kafka if record.header(ACTION_HEADER))
    for key in retries - letters:
        yield f"{key!r} was dead-lettered {letters[key]} times, and retried {retries[key]} times"


def only_silent_sagas_are_stuck(evidence: Evidence) -> Iterator[str]:
    """Check that a saga was flagged only after a deadline that its services really missed."""
    raised: dict[str, list[float]] = defaultdict(list)
    for saga_id, raised_at in evidence.stuck_flags:
        raised[saga_id].append(raised_at)
        missed_by_then = sum(deadline <= raised_at for deadline in _missed_deadlines(evidence.produced[saga_id]))
        if len(raised[saga_id]) > missed_by_then:
            yield f"{saga_id} was called stuck at {raised_at:.3f}, though Kafka had its records in time"
    for saga_id, saga in evidence.sagas.items():
        if saga["stuck"] and saga_id not in raised:
            yield f"{saga_id} is stuck, but the run has no record of that flag"


def _missed_deadlines(produced: list[ProducedRecord]) -> list[float]:
    """Return the deadlines at which Kafka may really have lacked the saga's next signal."""
    signals = [record for record in produced if record.label != "dead"]
    next_acked = [*(record.acked_at for record in signals[1:]), math.inf]
    return [
        signal.timestamp + TIMEOUT_SECONDS
        for signal, acked_at in zip(signals, next_acked, strict=True)
        if signal.label not in FINAL_LABELS and acked_at > signal.timestamp + TIMEOUT_SECONDS
    ]


def _copies_in_kafka(evidence: Evidence) -> Counter[str]:
    """Count the records in Kafka that carry each action's id."""
    return Counter(action.decode() for record in evidence.in_kafka if (action := record.header(ACTION_HEADER)))


INVARIANTS: dict[str, Callable[[Evidence], Iterator[str]]] = {
    "every record is stored once": records_are_stored_once,
    "the store equals a replay of the topics": store_equals_replay,
    "no counter missed a saga or counted one twice": counters_are_exact,
    "every accepted action was carried out, or is shown as failed": actions_are_accounted_for,
    "the destination holds each retry once": retries_are_sent_once,
    "no saga was called stuck because of the monitor's outage": only_silent_sagas_are_stuck,
}
