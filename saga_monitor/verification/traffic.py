"""Gathers a test run's records from dumps or a cluster, with the earlier ones of sagas that were under way."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from saga_monitor.discovery.coverage import Coverage, JudgedSaga
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.times import SECOND, Micros
from saga_monitor.kafka.tail import Tail
from saga_monitor.verification.problems import may_still_mend

# The run is over, so its sagas are judged as they would stand after every timeout.
_END_OF_TIME: Micros = 2**62
# How far before `--since` the beginnings of sagas are sought. It is the size of `check`'s sample.
_EARLIER_RECORDS = 100_000
# Each reading asks the cluster about every partition.
_SECONDS_BETWEEN_READINGS = 0.25


@dataclass
class Traffic:
    """What was read of a test run, and what is known to limit that."""

    coverage: Coverage
    since: Micros | None = None
    earlier: frozenset[Record] = frozenset()
    """The records from before `since` that were added, because their sagas go on after it."""
    dump_warnings: list[str] = field(default_factory=list)
    cluster_topics: set[str] | None = None
    """None for dumps."""
    held_back: set[str] = field(default_factory=set)
    """The topics on which an open transaction hid the last records."""
    still_arriving: bool = False
    """The wait ran out while the sagas' records were coming."""

    @property
    def sagas(self) -> list[JudgedSaga]:
        """The sagas that have a record in the run, by type and then the oldest first."""
        sagas = (saga for of_type in self.coverage.sagas.values() for saga in of_type)
        return [saga for saga in sagas if any(event.record not in self.earlier for event in saga.history.events)]

    def began_earlier(self, saga: JudgedSaga) -> bool:
        return any(event.record in self.earlier for event in saga.history.events)


def traffic_of_dumps(catalog: Catalog, records: Iterable[Record], since: Micros | None) -> Traffic:
    if since is None:
        return Traffic(Coverage(catalog, records, _END_OF_TIME))
    everything = list(records)
    of_run = [record for record in everything if record.time >= since]
    return _with_beginnings(catalog, of_run, since, lambda: [record for record in everything if record.time < since])


def traffic_of_cluster(
    catalog: Catalog,
    tail: Tail,
    since: Micros | None,
    *,
    wait: Micros,
    settle: Micros,
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> Traffic:
    """Read a cluster until its sagas have ended and no record of theirs has come for `settle`, or `wait` is over."""
    give_up_at = clock() + wait / SECOND
    records = tail.read_new()
    quiet_at = clock() + settle / SECOND
    has_grown = False
    traffic: Traffic | None = None

    def judged() -> Traffic:
        return traffic or _with_beginnings(catalog, records, since, lambda: tail.read_earlier(_EARLIER_RECORDS))

    while (now := clock()) < give_up_at:
        sleep(min(_SECONDS_BETWEEN_READINGS, give_up_at - now))
        read_at = clock()
        new = tail.read_new()
        records += new
        # Other records on the same topics, such as heartbeats, must not prolong the wait.
        if any(catalog.read(record).outcome != "unmatched" for record in new):
            quiet_at = clock() + settle / SECOND
            has_grown = True
            traffic = None
        elif read_at >= quiet_at and not tail.held_back:
            traffic = judged()
            if (sagas := traffic.sagas) and not any(map(may_still_mend, sagas)):
                break
    traffic = judged()
    traffic.cluster_topics = tail.cluster_topics
    traffic.held_back = tail.held_back
    traffic.still_arriving = has_grown and clock() < quiet_at
    return traffic


def has_beginning(saga: JudgedSaga) -> bool:
    """Say whether the records with which a saga begins were read. Parallel first steps each have one."""
    definition = saga.history.definition
    seen = definition.opening_slots & saga.verdict.signals.keys()
    first = definition.stages[0]
    required = [step for step in first.steps if first.kind == "parallel" and not step.may_be_left_out]
    return bool(seen) and all(not seen.isdisjoint(step.slots.values()) for step in required)


def _with_beginnings(
    catalog: Catalog, records: Sequence[Record], since: Micros | None, read_earlier: Callable[[], list[Record]]
) -> Traffic:
    """Replay a run's records, and the earlier ones of each saga that lacks its beginning.

    Half a saga can look finished when it is not, or the reverse. A saga that has its beginning gets nothing earlier,
    since the run before may have used the same ids.
    """
    coverage = Coverage(catalog, records, _END_OF_TIME)
    whole = {saga.history for sagas in coverage.sagas.values() for saga in sagas if has_beginning(saga)}
    partial = {
        (saga_type, event.record)
        for saga_type, histories in coverage.histories.items()
        for history in histories
        if history not in whole
        for event in history.events
    }
    if since is None or not partial:
        return Traffic(coverage, since)
    before = set(read_earlier())
    earlier = frozenset(
        event.record
        for (saga_type, _), _, events in Replay(catalog, [*before, *records]).runs()
        if any((saga_type, event.record) in partial for event in events)
        for event in events
        if event.record in before
    )
    return Traffic(Coverage(catalog, [*earlier, *records], _END_OF_TIME), since, earlier)
