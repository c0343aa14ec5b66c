"""Reads Kafka through a `TimeOrder`, fetching each partition only a little ahead of the others."""

import time
from collections.abc import Callable, Collection, Mapping

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.reader import MAX_POLL_RECORDS, PolledRecords, Problem, Reader
from saga_monitor.kafka.time_order import FetchedRecords, TimeOrder

# The most memory that records may take while they wait for their turn.
_BUDGET_BYTES = 64 << 20
# This much is divided among the partitions. The rest takes what was on its way when a partition was paused.
_SHARED_BYTES = _BUDGET_BYTES // 2
# A partition's share holds this many fetches.
_FETCHES_PER_SHARE = 4
# A fetch has a lower limit because, of the producers' batches that are larger than it, it brings only one.
_SMALLEST_FETCH = 128 << 10
_LARGEST_FETCH = 1 << 20
_PARTITIONS_WITH_A_FULL_SHARE = _SHARED_BYTES // _FETCHES_PER_SHARE // _SMALLEST_FETCH
# A partition within this many offsets of its end is not waited for: they are live traffic or transaction markers.
_NEAR_THE_END = 50
# An idle fetch names every partition, so with more of them it waits longer. A record that arrives ends the wait.
_SHORTEST_FETCH_WAIT_MS = 200
_LONGEST_FETCH_WAIT_MS = 500
_PARTITIONS_A_MS = 5


def tuning_for(partitions: int) -> dict[str, object]:
    """Return the consumer settings under which a share of every partition fits into the budget at once."""
    fetch_bytes = _SHARED_BYTES // _FETCHES_PER_SHARE // partitions
    tuning: dict[str, object] = {
        "max.partition.fetch.bytes": min(max(fetch_bytes, _SMALLEST_FETCH), _LARGEST_FETCH),
        "fetch.queue.backoff.ms": 12,
        "fetch.wait.max.ms": min(max(partitions // _PARTITIONS_A_MS, _SHORTEST_FETCH_WAIT_MS), _LONGEST_FETCH_WAIT_MS),
    }
    # One fetch at a time: a pause throws away what the client holds, and each fetch costs the broker a look at every
    # partition, however little it brings. But a partition that this holds back misses a fetch, which may wait long.
    if tuning["fetch.wait.max.ms"] == _SHORTEST_FETCH_WAIT_MS:
        tuning["queued.min.messages"] = 1
    return tuning


class OrderedReader:
    """Gives out a `Reader`'s records in order of time, and pauses the partitions that get too far ahead."""

    def __init__(self, reader: Reader, topics_by_type: Mapping[str, Collection[str]]) -> None:
        self._reader = reader
        self._order = TimeOrder(topics_by_type, _BUDGET_BYTES)
        self._assignments = 0
        self._expected: set[PartitionId] = set()
        self._paused_ahead: set[PartitionId] = set()
        """Paused until the others have caught up."""

    @property
    def has_backlog(self) -> bool:
        return self._order.has_backlog

    def read(self, wait_seconds: float, clock: Callable[[], Micros]) -> tuple[list[FetchedRecords], list[Problem]]:
        """Return the next records in order of time, and any problems. It waits only if it has nothing to return."""
        problems = self._fetch(0, clock)
        released = self._order.release(time.monotonic())
        if not released and not problems:
            problems = self._fetch(wait_seconds, clock)
            released = self._order.release(time.monotonic())
        self._balance()
        return released, problems

    def pause(self, partition_ids: Collection[PartitionId]) -> None:
        """Stop fetching these partitions, and drop what is buffered of them."""
        self._reader.pause(partition_ids)
        self._forget(partition_ids)

    def resume(self, positions: Mapping[PartitionId, int]) -> None:
        """Fetch these partitions again, from these offsets."""
        self._forget(positions)
        self._reader.resume(positions)
        self._order.expect(self._reader.assigned.intersection(positions))

    def _forget(self, partition_ids: Collection[PartitionId]) -> None:
        self._order.forget(partition_ids)
        self._paused_ahead.difference_update(partition_ids)

    def _fetch(self, wait_seconds: float, clock: Callable[[], Micros]) -> list[Problem]:
        """Buffer all that the client has ready, as far as there is room, and return any problems."""
        problems: list[Problem] = []
        while not self._order.is_full:
            polls, new_problems = self._reader.read(wait_seconds, clock)
            problems += new_problems
            self._follow_assignment()
            for polled in polls:
                self._add(polled)
            # An end of partition is a message with no record.
            messages = sum(len(polled.records) or 1 for polled in polls)
            if messages < MAX_POLL_RECORDS:
                break
            wait_seconds = 0
        return problems

    def _follow_assignment(self) -> None:
        """After a rebalance, wait for the partitions that are assigned now and for no others."""
        if self._assignments != self._reader.assignments:
            self._order.expect(self._expected - self._reader.assigned, behind=False)
            self._assignments = self._reader.assignments
            self._expected = set(self._reader.assigned)
            self._order.expect(self._expected)
            self._paused_ahead.clear()

    def _add(self, polled: PolledRecords) -> None:
        if polled.end is not None:
            self._order.add(polled.partition_id, [], polled.end, behind=False)
        else:
            end = polled.records[-1].offset + 1
            _, partition_end = self._reader.bounds(polled.partition_id)
            behind = partition_end - end > _NEAR_THE_END
            self._order.add(polled.partition_id, polled.records, end, behind=behind)

    def _balance(self) -> None:
        """Pause the partitions that have more than their share buffered, and resume those that are running low.

        Resuming takes a fetch, so it is done while half of a partition's share is still buffered.
        """
        sizes = self._order.sizes()
        # On a wide cluster an equal share is less than one fetch, so the idle partitions there get none.
        sharing = min(len(self._expected), max(len(sizes), _PARTITIONS_WITH_A_FULL_SHARE))
        share = _SHARED_BYTES // max(sharing, 1)
        to_pause = {partition_id for partition_id, size in sizes.items() if size > share} - self._paused_ahead
        if to_pause:
            self._reader.pause(to_pause)
            self._paused_ahead |= to_pause
        to_resume = {partition_id for partition_id in self._paused_ahead if sizes.get(partition_id, 0) < share // 2}
        if to_resume:
            self._reader.resume({partition_id: self._order.fetched_to(partition_id) for partition_id in to_resume})
            self._paused_ahead -= to_resume
