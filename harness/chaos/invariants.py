"""Checks what must hold after any faults. Each check yields a sentence for each breach."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from http import HTTPStatus
from itertools import pairwise
from typing import Any

from harness.chaos.bank import COMMAND_TOPIC, GROUP
from harness.chaos.evidence import Evidence
from harness.chaos.scenarios import FINAL_LABELS, NO_PROGRESS_LABELS, TIMEOUT_SECONDS
from harness.chaos.services import ProducedRecord
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.retry_policy import Risk
from saga_monitor.domain.states import OutboxState, SagaState
from saga_monitor.domain.stuck_causes import CauseKind

MAX_MEGABYTES = 300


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
            if (value := _total(samples, name, labels)) != expected_value:
                yield f"{name}{labels or ''} is {value:g}, and should be {expected_value}"


def findings_are_counted(evidence: Evidence) -> Iterator[str]:
    """Check that each finding is counted once, and at most once more for each time that it grew.

    A finding that grows before it was counted is counted once, so an outage decides where in that range the count is.
    """
    least = sum(len(saga["findings"]) for saga in evidence.replayed.values())
    recharges = (sum(record.label == "recharged" for record in records) for records in evidence.produced.values())
    most = least + sum(count - 1 for count in recharges if count)
    for samples in evidence.metrics:
        if not least <= (value := _total(samples, "saga_findings_total", {})) <= most:
            yield f"saga_findings_total is {value:g}, and should be from {least} to {most}"


def actions_are_accounted_for(evidence: Evidence) -> Iterator[str]:
    """Check that each accepted retry is audited, and each audited send is in Kafka or shown as not sent."""
    copies = _copies_in_kafka(evidence)
    sends = {send.action: send for send in evidence.sends}
    newest = {send.letter: send for send in evidence.sends}
    for action in sorted(evidence.accepted.keys() - evidence.audited):
        yield f"action {action} was accepted, and is not in the audit log"
    for action in sorted(evidence.audited - copies.keys()):
        send = sends.get(action)
        if send is None or send.state not in (OutboxState.FAILED, OutboxState.CANCELLED, OutboxState.UNKNOWN):
            yield f"action {action} is not in Kafka, and its send is {send.state if send else 'missing'}"
        elif send.letter and newest[send.letter] is send and not evidence.letters[send.letter]["send_problem"]:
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
    sent = (record for record in evidence.in_kafka if record.header(ACTION_HEADER))
    retries = Counter(record.key for record in sent if record.topic != COMMAND_TOPIC)
    for key in retries - letters:
        yield f"{key!r} was dead-lettered {letters[key]} times, and retried {retries[key]} times"


def only_silent_sagas_are_stuck(evidence: Evidence) -> Iterator[str]:
    """Check that a saga was flagged only after a deadline that its services really missed."""
    raised: dict[str, list[float]] = defaultdict(list)
    for saga_id, raised_at in evidence.stuck_flags:
        raised[saga_id].append(raised_at)
        missed_by_then = sum(
            deadline <= raised_at for deadline in _missed_deadlines(evidence.produced.get(saga_id, []))
        )
        if len(raised[saga_id]) > missed_by_then:
            yield f"{saga_id} was called stuck at {raised_at:.3f}, though Kafka had its records in time"
    for saga_id, saga in evidence.sagas.items():
        if saga["stuck"] and saga_id not in raised:
            yield f"{saga_id} is stuck, but the run has no record of that flag"


def sends_are_exact_copies(evidence: Evidence) -> Iterator[str]:
    """Check that each retry and re-send has all the bytes of a record that a service produced to its partition."""
    originals = {
        (record.topic, record.partition, record.key, record.value)
        for record in evidence.in_kafka
        if not record.header(ACTION_HEADER)
    }
    for record in evidence.in_kafka:
        if (record.topic, record.partition, record.key, record.value) not in originals:
            yield f"{record.topic}[{record.partition}]@{record.offset} differs from its original"


def memory_is_bounded(evidence: Evidence) -> Iterator[str]:
    """Check that large records, and a rebuild over them, made no process large."""
    for process, megabytes in evidence.peak_megabytes.items():
        if megabytes > MAX_MEGABYTES:
            yield f"{process} took {megabytes:.0f} MB"


def records_are_in_their_sagas(evidence: Evidence) -> Iterator[str]:
    """Check that a saga holds exactly the records that the last version matches, whenever they were stored."""
    for record in evidence.in_kafka:
        value = json.loads(record.value or b"{}")
        expected = value.get("value", value).get("id") if value.get("edition", 1) <= evidence.version else None
        owner = evidence.owners.get((record.topic, record.partition, record.offset))
        if owner != expected:
            yield f"{record.topic}[{record.partition}]@{record.offset} is in the saga {owner}, and not in {expected}"


def stopped_consumer_is_diagnosed(evidence: Evidence) -> Iterator[str]:
    """Check that each stop was put down to the bank's group, and that no unread command was ever said to be read."""
    for stop in evidence.consumer_stops:
        if (stop.cause, stop.group) != (CauseKind.CONSUMER_DOWN, GROUP):
            yield f"{stop.payout} had the cause {stop.cause} of the group {stop.group}, while {GROUP} was stopped"
    for payout, said_at in evidence.said_read:
        if not any(delivery.read_at < said_at for delivery in evidence.deliveries.get(payout, ())):
            yield f"{payout} had the cause no_reply at {said_at:.3f}, before its command was read"


def unread_commands_are_not_resent(evidence: Evidence) -> Iterator[str]:
    """Check that a re-send was refused during each stop, and that no copy went out before the last one was read."""
    for stop in evidence.consumer_stops:
        if stop.resend_status != HTTPStatus.CONFLICT or Risk.NOT_CONSUMED not in stop.risks:
            yield f"a re-send of the unread {stop.payout} got {stop.resend_status}, with the risks {stop.risks}"
    for payout, deliveries in evidence.deliveries.items():
        for earlier, later in pairwise(deliveries):
            if later.sent_at < earlier.read_at:
                yield f"{payout} was re-sent {earlier.read_at - later.sent_at:.1f} s before its command was read"


def payouts_are_made_once(evidence: Evidence) -> Iterator[str]:
    """Check by the bank's books that nobody was paid twice, and that a lost command was re-sent or is in doubt."""
    for payout, deliveries in evidence.deliveries.items():
        times = sum(delivery.paid for delivery in deliveries)
        if times > 1 or (times == 0 and payout not in evidence.resent_in_doubt):
            yield f"{payout} was paid {times} times"


def bulk_resends_count_truly(evidence: Evidence) -> Iterator[str]:
    """Check that each bulk re-send shows as many recoveries as the bank made payouts for it."""
    actions = {delivery.action for deliveries in evidence.deliveries.values() for delivery in deliveries}
    paid = Counter(send.bulk for send in evidence.sends if send.action in actions)
    for bulk in evidence.bulk_resends:
        if bulk["recovered"] != paid[bulk["id"]]:
            yield f"bulk re-send {bulk['id']} shows {bulk['recovered']} recovered, and the bank paid {paid[bulk['id']]}"


def _total(samples: list[Any], name: str, labels: dict[str, str]) -> float:
    matching = (sample for sample in samples if sample.name == name and labels.items() <= sample.labels.items())
    return float(sum(sample.value for sample in matching))


def _missed_deadlines(produced: list[ProducedRecord]) -> list[float]:
    """Return the deadlines at which Kafka may really have lacked the saga's next signal."""
    signals = [record for record in produced if record.label not in NO_PROGRESS_LABELS]
    next_acked = [*(record.acked_at for record in signals), math.inf][1:]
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
    "each finding was counted once, and again only if it grew": findings_are_counted,
    "every accepted action was carried out, or is shown as failed": actions_are_accounted_for,
    "the destination holds each retry once": retries_are_sent_once,
    "no saga was called stuck because of the monitor's outage": only_silent_sagas_are_stuck,
    "every send has its original's bytes": sends_are_exact_copies,
    f"every process stayed under {MAX_MEGABYTES} MB": memory_is_bounded,
    "every record is in the saga that the last definition gives it": records_are_in_their_sagas,
    "a stopped consumer was named, and no unread command was called read": stopped_consumer_is_diagnosed,
    "no command was re-sent while it waited to be read": unread_commands_are_not_resent,
    "the bank made each payout once, unless its re-send is shown in doubt": payouts_are_made_once,
    "each bulk re-send counts the recoveries that the bank made": bulk_resends_count_truly,
}
