"""Holds fetched records back, so that a backlog comes out in order of time and a saga's records come together.

Kafka gives a backlog partition by partition, which would have every saga's row rewritten for nearly every record.
Only speed depends on the order between partitions. Within one partition nothing is reordered or left out.

Records are released in steps. Each partition sets a bound, which is the latest time that the step may reach without
getting ahead of it. The step takes from every partition the records up to the earliest of those bounds.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from operator import attrgetter, itemgetter
from typing import NamedTuple

from saga_monitor.domain.record import PartitionId, Record
from saga_monitor.domain.times import Micros

# What a record's own objects take in memory.
_OVERHEAD_BYTES = 300
# One step gives this many records of the busiest partition, and those of the same span of time from the others.
_STEP_RECORDS = 100
# A step that would be larger than this is halved until it fits.
_LARGEST_STEP_BYTES = 4 << 20
# A partition whose broker is unavailable holds up the others for no longer than this.
_MAX_WAIT_SECONDS = 1.0
# A saga type that had no part in this many steps gets one of its own, or another type's history could starve it.
_STEPS_PASSED_OVER = 4
# The bounds that let no record through, and every record.
_NO_TIME = -1
_ALL_TIME = 2**63

_time_of = attrgetter("time")


class FetchedRecords(NamedTuple):
    """Holds the next records of one partition. It has none where only the partition's end has moved."""

    partition_id: PartitionId
    records: list[Record]
    end: int
    """The offset to go on from. Transaction markers may put it past the last record."""
    size: int
    """The memory that the records take, roughly."""


@dataclass
class _Queue:
    """Buffers the fetched records of one partition."""

    records: list[Record] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    size: int = 0
    end: int = -1
    has_pending: bool = False
    """It has records, or an end that was not released yet."""
    behind: bool = True
    """Kafka has more of it, or has yet to say."""
    awaited_since: float | None = None
    """When it began to hold up the other partitions by being empty."""

    def bound(self, max_records: int, now_seconds: float, *, may_wait: bool) -> Micros:
        """Return the latest time that one step may reach without getting ahead of this partition."""
        if len(self.records) > max_records:
            return self.records[max_records - 1].time
        if not (self.behind and may_wait):
            return _ALL_TIME
        if self.records:
            return self.records[-1].time
        if self.awaited_since is None:
            self.awaited_since = now_seconds
        return _NO_TIME if now_seconds - self.awaited_since < _MAX_WAIT_SECONDS else _ALL_TIME

    def take(self, partition_id: PartitionId, count: int) -> FetchedRecords:
        """Remove and return the first `count` records."""
        taken = self.records[:count]
        size = sum(self.sizes[:count])
        del self.records[:count], self.sizes[:count]
        self.size -= size
        self.has_pending = bool(self.records)
        end = taken[-1].offset + 1 if self.records else self.end
        return FetchedRecords(partition_id, taken, end, size)


class TimeOrder:
    """Buffers the records of many partitions, and releases them roughly oldest first. It does no I/O."""

    def __init__(self, topics_by_type: Mapping[str, Collection[str]], budget_bytes: int) -> None:
        self._topics_by_type = topics_by_type
        types_per_topic = Counter(topic for topics in topics_by_type.values() for topic in topics)
        self._sole_type_of_topic = {
            topic: name for name, topics in topics_by_type.items() for topic in topics if types_per_topic[topic] == 1
        }
        self._passed_over = dict.fromkeys(topics_by_type, 0)
        """By saga type: how many steps in a row had no record from a topic that is its alone."""
        self._budget = budget_bytes
        self._queues: dict[PartitionId, _Queue] = {}
        self._active: dict[PartitionId, _Queue] = {}
        """The queues that are pending or behind. With no backlog they are few, and the rest cost nothing."""

    @property
    def is_full(self) -> bool:
        return sum(queue.size for queue in self._active.values()) > self._budget

    @property
    def has_backlog(self) -> bool:
        """Say whether the last step left records waiting."""
        return any(queue.records for queue in self._active.values())

    def sizes(self) -> dict[PartitionId, int]:
        """Return how many bytes are buffered for each active partition."""
        return {partition_id: queue.size for partition_id, queue in self._active.items()}

    def fetched_to(self, partition_id: PartitionId) -> int:
        """Return the offset that follows what was fetched of a partition."""
        return self._queues[partition_id].end

    def expect(self, partition_ids: Collection[PartitionId], *, behind: bool = True) -> None:
        """Say that these partitions are about to be fetched or, with `behind=False`, that they no longer are."""
        for partition_id in partition_ids:
            self._activate(partition_id, behind)

    def forget(self, partition_ids: Collection[PartitionId]) -> None:
        """Drop what is buffered of these partitions. They must be fetched again from the last `end` released."""
        for partition_id in partition_ids:
            self._queues.pop(partition_id, None)
            self._active.pop(partition_id, None)

    def add(self, partition_id: PartitionId, records: list[Record], end: int, *, behind: bool) -> None:
        """Buffer a partition's records. `end` is the offset after them, and `behind` says that Kafka has more."""
        queue = self._activate(partition_id, behind)
        # After a rebalance a partition is fetched from the last `end` released, and brings again what waits here.
        if records and records[0].offset < queue.end:
            records = [record for record in records if record.offset >= queue.end]
        queue.records += records
        sizes = _sizes_of(records)
        queue.sizes += sizes
        queue.size += sum(sizes)
        queue.has_pending |= end > queue.end
        queue.end = max(queue.end, end)

    def release(self, now_seconds: float) -> list[FetchedRecords]:
        """Return the next step. It has no record while a partition with older ones is still to be fetched."""
        released = self._step(self._active, now_seconds)
        served = {self._sole_type_of_topic.get(fetched.partition_id[0]) for fetched in released if fetched.records}
        if served:
            self._passed_over = {name: 0 if name in served else steps + 1 for name, steps in self._passed_over.items()}
            released += self._step_for_starved_type(now_seconds)
        self._active = {
            partition_id: queue for partition_id, queue in self._active.items() if queue.has_pending or queue.behind
        }
        return released

    def _activate(self, partition_id: PartitionId, behind: bool) -> _Queue:
        queue = self._queues.get(partition_id)
        if queue is None:
            queue = self._queues[partition_id] = _Queue()
        queue.behind = behind
        queue.awaited_since = None
        self._active[partition_id] = queue
        return queue

    def _step_for_starved_type(self, now_seconds: float) -> list[FetchedRecords]:
        """Take a step over the topics of the one saga type that has waited longest, if it has waited too long."""
        for name, steps in sorted(self._passed_over.items(), key=itemgetter(1), reverse=True):
            if steps < _STEPS_PASSED_OVER:
                break
            self._passed_over[name] = 0
            queues = {
                partition_id: queue
                for partition_id, queue in self._active.items()
                if partition_id[0] in self._topics_by_type[name]
            }
            if released := self._step(queues, now_seconds):
                return released
        return []

    def _step(
        self, queues: dict[PartitionId, _Queue], now_seconds: float, max_records: int = _STEP_RECORDS
    ) -> list[FetchedRecords]:
        """Take from each of these queues the records up to the earliest of their bounds."""
        may_wait = not self.is_full
        bounds = [queue.bound(max_records, now_seconds, may_wait=may_wait) for queue in queues.values()]
        step_bound = min(bounds, default=_ALL_TIME)
        takes = []
        size = 0
        for (partition_id, queue), bound in zip(queues.items(), bounds, strict=True):
            count = min(len(queue.records), max_records)
            # Timestamps need not rise, so the partition that sets the bound goes on whatever a search would find.
            if bound != step_bound:
                count = bisect_right(queue.records, step_bound, hi=count, key=_time_of)
            if count or (queue.has_pending and not queue.records):
                takes.append((partition_id, queue, count))
                size += sum(queue.sizes[:count])
        if size > _LARGEST_STEP_BYTES and max_records > 1:
            return self._step(queues, now_seconds, max_records // 2)
        if size > _LARGEST_STEP_BYTES:
            # One record of each partition is still too much, so the oldest goes alone.
            oldest = min((take for take in takes if take[2]), key=lambda take: take[1].records[0].time)
            takes = [oldest]
        return [queue.take(partition_id, count) for partition_id, queue, count in takes]


def _sizes_of(records: list[Record]) -> list[int]:
    """Estimate the memory that each record takes."""
    return [
        _OVERHEAD_BYTES
        + len(record.value or b"")
        + len(record.key or b"")
        + (_header_bytes(record) if record.headers else 0)
        for record in records
    ]


def _header_bytes(record: Record) -> int:
    size = 0
    for _, value in record.headers:
        size += _OVERHEAD_BYTES // 2 + len(value or b"")
    return size
