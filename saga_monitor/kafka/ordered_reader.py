"""The consumer behind a `TimeOrder`: it fetches each partition only a little ahead of the others."""

import time
from collections.abc import Callable, Collection, Mapping

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.reader import SLICE, Fetched, Problem, Reader
from saga_monitor.kafka.time_order import FetchedRecords, TimeOrder

_BUDGET_BYTES = 64 << 20
# The rest of the budget takes what was on its way when a partition was paused.
_SHARED_BYTES = _BUDGET_BYTES // 2
# Of the producers' batches that are larger than a partition's part, a fetch brings only one.
_SMALLEST_FETCH, _LARGEST_FETCH = 128 << 10, 1 << 20
# Short of its end by no more than this, a partition is not waited for: live traffic, or transaction markers.
_NEAR_THE_END = 50


def tuning_for(partitions: int) -> dict[str, object]:
    """Settings under which a part of every partition fits into the budget at once."""
    return {
        "max.partition.fetch.bytes": min(max(_SHARED_BYTES // 4 // partitions, _SMALLEST_FETCH), _LARGEST_FETCH),
        # One fetch at a time: a pause throws away what the client holds, and each fetch costs the broker a look at
        # every partition, however little it brings.
        "queued.min.messages": 1,
        "fetch.queue.backoff.ms": 12,
    }


class OrderedReader:
    def __init__(self, reader: Reader, topics_by_type: Mapping[str, Collection[str]]) -> None:
        self._reader = reader
        self._order = TimeOrder(topics_by_type, _BUDGET_BYTES)
        self._assignments = 0
        self._expected: set[PartitionId] = set()
        self._ahead: set[PartitionId] = set()
        """Paused until the others have caught up."""

    @property
    def has_backlog(self) -> bool:
        return self._order.has_backlog

    def read(self, wait_seconds: float, clock: Callable[[], Micros]) -> tuple[list[FetchedRecords], list[Problem]]:
        problems = self._fetch(0, clock)
        stretches = self._order.release(time.monotonic())
        if not stretches and not problems:
            problems = self._fetch(wait_seconds, clock)
            stretches = self._order.release(time.monotonic())
        self._balance()
        return stretches, problems

    def pause(self, places: Collection[PartitionId]) -> None:
        self._reader.pause(places)
        self._forget(places)

    def resume(self, positions: Mapping[PartitionId, int]) -> None:
        self._forget(positions)
        self._reader.resume(positions)
        self._order.expect(self._reader.assigned.intersection(positions))

    def _forget(self, places: Collection[PartitionId]) -> None:
        self._order.forget(places)
        self._ahead.difference_update(places)

    def _fetch(self, wait_seconds: float, clock: Callable[[], Micros]) -> list[Problem]:
        """All that the client has ready, as far as there is room."""
        problems: list[Problem] = []
        while not self._order.is_full:
            fetched, new_problems = self._reader.read(wait_seconds, clock)
            problems += new_problems
            self._follow_assignment()
            for each in fetched:
                self._add(each)
            if sum(len(each.records) or 1 for each in fetched) < SLICE:
                break
            wait_seconds = 0
        return problems

    def _follow_assignment(self) -> None:
        if self._assignments != self._reader.assignments:
            self._order.expect(self._expected - self._reader.assigned, behind=False)
            self._assignments, self._expected = self._reader.assignments, set(self._reader.assigned)
            self._order.expect(self._expected)
            self._ahead.clear()

    def _add(self, fetched: Fetched) -> None:
        if fetched.end is not None:
            self._order.add(fetched.place, [], fetched.end, behind=False)
        else:
            end = fetched.records[-1].offset + 1
            behind = self._reader.bounds(fetched.place)[1] - end > _NEAR_THE_END
            self._order.add(fetched.place, fetched.records, end, behind=behind)

    def _balance(self) -> None:
        """Resuming takes a fetch, so it comes while half of a partition's share is still to be given."""
        sizes, share = self._order.sizes(), _SHARED_BYTES // max(len(self._expected), 1)
        if ahead := {place for place, size in sizes.items() if size > share} - self._ahead:
            self._reader.pause(ahead)
            self._ahead |= ahead
        if due := {place for place in self._ahead if sizes.get(place, 0) < share // 2}:
            self._reader.resume({place: self._order.fetched_to(place) for place in due})
            self._ahead -= due
