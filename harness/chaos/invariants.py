"""What must hold after any faults. Each check gives a sentence for each breach."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from harness.chaos.evidence import Evidence
from harness.chaos.scripts import LAST_WORDS, TIMEOUT_SECONDS
from harness.chaos.services import Said
from saga_monitor.domain.frameworks import ACTION_HEADER


def records_are_stored_once(seen: Evidence) -> Iterator[str]:
    in_kafka = Counter((each.topic, each.partition, each.offset, each.key, each.value) for each in seen.in_kafka)
    for how, records in (("lost", in_kafka - seen.in_store), ("stored once too often", seen.in_store - in_kafka)):
        for topic, partition, offset, *_ in records:
            yield f"{topic}[{partition}]@{offset} was {how}"


def store_equals_replay(seen: Evidence) -> Iterator[str]:
    for id_ in sorted({*seen.sagas, *seen.replayed, *seen.books}):
        stored, replayed = seen.sagas.get(id_), seen.replayed.get(id_)
        if stored != replayed or stored is None:
            yield f"{id_} is {stored} in the store, and {replayed} in the replay"


def counters_are_exact(seen: Evidence) -> Iterator[str]:
    sagas = seen.replayed.values()
    states, stuck = Counter(saga["state"] for saga in sagas), Counter(saga["state"] for saga in sagas if saga["stuck"])
    expected: list[tuple[str, dict[str, str], int]] = [
        ("saga_started_total", {}, len(sagas)),
        ("saga_compensating_total", {}, states["compensating"] + states["failed"]),
        ("saga_findings_total", {}, sum(len(saga["findings"]) for saga in sagas)),
    ]
    for state in ("completed", "failed"):
        expected += [(f"saga_{state}_total", {}, states[state])]
        expected += [("saga_duration_seconds_count", {"outcome": state}, states[state])]
    for state in ("started", "pending", "compensating"):
        expected += [("saga_in_flight", {"state": state}, states[state])]
        expected += [("saga_stuck_count", {"state": state}, stuck[state])]
    for topic, count in Counter(record.topic for record in seen.in_kafka).items():
        expected += [("saga_monitor_records_total", {"topic": topic}, count)]
    for samples in seen.metrics:
        for name, labels, right in expected:
            value = sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())
            if value != right:
                yield f"{name}{labels or ''} is {value:g}, and should be {right}"


def actions_are_accounted_for(seen: Evidence) -> Iterator[str]:
    copies, sends = _copies(seen), {send.action: send for send in seen.sends}
    newest = {send.letter: send for send in seen.sends}
    for action in sorted(seen.accepted.keys() - seen.audited):
        yield f"action {action} was accepted, and is not in the audit log"
    for action in sorted(seen.audited - copies.keys()):
        send = sends.get(action)
        if send is None or send.state not in ("failed", "cancelled", "unknown"):
            yield f"action {action} is not in Kafka, and its send is {send.state if send else 'missing'}"
        elif newest[send.letter] is send and not seen.letters[send.letter]["send_problem"]:
            yield f"action {action} is not in Kafka, and letter {send.letter} does not say so"
    for action in sorted(copies):
        if action not in sends or sends[action].state not in ("sent", "unknown"):
            yield f"action {action} is in Kafka, and is not shown as sent"


def retries_are_sent_once(seen: Evidence) -> Iterator[str]:
    for action, count in _copies(seen).items():
        if count > 1:
            yield f"the destination holds action {action} {count} times"
    # Nobody forces a retry, so not even two actions may answer one dead-lettering.
    letters = Counter(record.key for record in seen.in_kafka if record.topic == "dead")
    retries = Counter(record.key for record in seen.in_kafka if record.header(ACTION_HEADER))
    for key in retries - letters:
        yield f"{key!r} was dead-lettered {letters[key]} times, and retried {retries[key]} times"


def only_silent_sagas_are_stuck(seen: Evidence) -> Iterator[str]:
    raised: dict[str, list[float]] = defaultdict(list)
    for id_, raised_at in seen.flags:
        raised[id_].append(raised_at)
        if len(raised[id_]) > sum(deadline <= raised_at for deadline in _missed_deadlines(seen.books[id_])):
            yield f"{id_} was called stuck at {raised_at:.3f}, though Kafka had its records in time"
    for id_, saga in seen.sagas.items():
        if saga["stuck"] and id_ not in raised:
            yield f"{id_} is stuck, but the run has no record of that flag"


def _missed_deadlines(said: list[Said]) -> list[float]:
    """The deadlines at which Kafka may really have lacked the saga's next signal."""
    signals = [each for each in said if each.say != "dead"]
    next_taken = [*(each.taken_at for each in signals[1:]), math.inf]
    return [
        signal.timestamp + TIMEOUT_SECONDS
        for signal, taken_at in zip(signals, next_taken, strict=True)
        if signal.say not in LAST_WORDS and taken_at > signal.timestamp + TIMEOUT_SECONDS
    ]


def _copies(seen: Evidence) -> Counter[str]:
    return Counter(action.decode() for record in seen.in_kafka if (action := record.header(ACTION_HEADER)))


INVARIANTS: dict[str, Callable[[Evidence], Iterator[str]]] = {
    "every record is stored once": records_are_stored_once,
    "the store equals a replay of the topics": store_equals_replay,
    "no counter missed a saga or counted one twice": counters_are_exact,
    "every accepted action was carried out, or is shown as failed": actions_are_accounted_for,
    "the destination holds each retry once": retries_are_sent_once,
    "no saga was called stuck because of the monitor's outage": only_silent_sagas_are_stuck,
}
