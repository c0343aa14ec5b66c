"""Holds fetched records back, so that a backlog comes out in order of time and a saga's records come together.

Kafka gives a backlog partition by partition, which would have every saga's row rewritten for nearly every record.
Only speed depends on the order between partitions. Within one partition nothing is reordered or left out.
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
# Unless that would be more than this in all.
_LARGEST_STEP_BYTES = 4 << 20
# A partition whose broker is away holds up the others for no longer than this.
_PATIENCE_SECONDS = 1.0
# A saga type that had no part in this many steps gets one of its own, or another type's history could starve it.
_STEPS_PASSED_OVER = 4
_NO_TIME, _ALL_TIME = -1, 2**63

_time_of = attrgetter("time")


class FetchedRecords(NamedTuple):
    """What one partition holds next."""

    place: PartitionId
    records: list[Record]
    end: int
    """The offset to go on from. Transaction markers may put it past the last record."""
    size: int
    """The memory that the records take, roughly."""


@dataclass
class _Queue:
    records: list[Record] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    size: int = 0
    end: int = -1
    has_news: bool = False
    """It has records, or an end that no stretch has told yet."""
    behind: bool = True
    """Kafka has more of it, or has yet to say."""
    awaited_since: float | None = None

    def bound(self, most: int, now_seconds: float, *, patient: bool) -> Micros:
        """The latest time that one step may reach, for this partition's sake."""
        if len(self.records) > most:
            return self.records[most - 1].time
        if not (self.behind and patient):
            return _ALL_TIME
        if self.records:
            return self.records[-1].time
        if self.awaited_since is None:
            self.awaited_since = now_seconds
        return _NO_TIME if now_seconds - self.awaited_since < _PATIENCE_SECONDS else _ALL_TIME

    def take(self, place: PartitionId, count: int) -> FetchedRecords:
        taken, size = self.records[:count], sum(self.sizes[:count])
        del self.records[:count], self.sizes[:count]
        self.size -= size
        self.has_news = bool(self.records)
        return FetchedRecords(place, taken, taken[-1].offset + 1 if self.records else self.end, size)


class TimeOrder:
    def __init__(self, topics_by_type: Mapping[str, Collection[str]], budget_bytes: int) -> None:
        self._topics_by_type = topics_by_type
        users = Counter(topic for topics in topics_by_type.values() for topic in topics)
        self._only_user = {
            topic: name for name, topics in topics_by_type.items() for topic in topics if users[topic] == 1
        }
        self._passed_over = dict.fromkeys(topics_by_type, 0)
        self._budget = budget_bytes
        self._queues: dict[PartitionId, _Queue] = {}
        self._active: dict[PartitionId, _Queue] = {}
        """Those that have news or are behind. With no backlog they are few, and the rest cost nothing."""

    @property
    def is_full(self) -> bool:
        return sum(queue.size for queue in self._active.values()) > self._budget

    @property
    def has_backlog(self) -> bool:
        """Whether the last step left records waiting."""
        return any(queue.records for queue in self._active.values())

    def sizes(self) -> dict[PartitionId, int]:
        return {place: queue.size for place, queue in self._active.items()}

    def fetched_to(self, place: PartitionId) -> int:
        return self._queues[place].end

    def expect(self, places: Collection[PartitionId], *, behind: bool = True) -> None:
        """Say that these partitions are about to be fetched or, with `behind=False`, that they no longer are."""
        for place in places:
            self._note(place, behind)

    def forget(self, places: Collection[PartitionId]) -> None:
        """Drop what waits of these partitions. They must be fetched again from where their last stretch ended."""
        for place in places:
            self._queues.pop(place, None)
            self._active.pop(place, None)

    def add(self, place: PartitionId, records: list[Record], end: int, *, behind: bool) -> None:
        queue = self._note(place, behind)
        # After a rebalance a partition is fetched from its last stretch's end, and brings again what waits here.
        if records and records[0].offset < queue.end:
            records = [record for record in records if record.offset >= queue.end]
        queue.records += records
        sizes = _sizes_of(records)
        queue.sizes += sizes
        queue.size += sum(sizes)
        queue.has_news |= end > queue.end
        queue.end = max(queue.end, end)

    def release(self, now_seconds: float) -> list[FetchedRecords]:
        """The next step. It has no record while a partition with older ones is still to be fetched."""
        stretches = self._step(self._active, now_seconds)
        if moved := {self._only_user.get(stretch.place[0]) for stretch in stretches if stretch.records}:
            self._passed_over = {name: 0 if name in moved else steps + 1 for name, steps in self._passed_over.items()}
            stretches += self._step_of_a_type_passed_over(now_seconds)
        self._active = {place: queue for place, queue in self._active.items() if queue.has_news or queue.behind}
        return stretches

    def _note(self, place: PartitionId, behind: bool) -> _Queue:
        queue = self._queues.get(place) or self._queues.setdefault(place, _Queue())
        queue.behind, queue.awaited_since = behind, None
        self._active[place] = queue
        return queue

    def _step_of_a_type_passed_over(self, now_seconds: float) -> list[FetchedRecords]:
        for name, steps in sorted(self._passed_over.items(), key=itemgetter(1), reverse=True):
            if steps < _STEPS_PASSED_OVER:
                break
            self._passed_over[name] = 0
            own = {place: queue for place, queue in self._active.items() if place[0] in self._topics_by_type[name]}
            if stretches := self._step(own, now_seconds):
                return stretches
        return []

    def _step(
        self, queues: dict[PartitionId, _Queue], now_seconds: float, most: int = _STEP_RECORDS
    ) -> list[FetchedRecords]:
        patient = not self.is_full
        bounds = [queue.bound(most, now_seconds, patient=patient) for queue in queues.values()]
        reach = min(bounds, default=_ALL_TIME)
        takes, size = [], 0
        for (place, queue), bound in zip(queues.items(), bounds, strict=True):
            count = min(len(queue.records), most)
            # Timestamps need not rise, so the partition that sets the bound goes on whatever a search would find.
            if bound != reach:
                count = bisect_right(queue.records, reach, hi=count, key=_time_of)
            if count or (queue.has_news and not queue.records):
                takes.append((place, queue, count))
                size += sum(queue.sizes[:count])
        if size > _LARGEST_STEP_BYTES and most > 1:
            return self._step(queues, now_seconds, most // 2)
        return [queue.take(place, count) for place, queue, count in takes]


def _sizes_of(records: list[Record]) -> list[int]:
    return [
        _OVERHEAD_BYTES + len(each.value or b"") + len(each.key or b"") + (_header_bytes(each) if each.headers else 0)
        for each in records
    ]


def _header_bytes(record: Record) -> int:
    size = 0
    for _, value in record.headers:
        size += _OVERHEAD_BYTES // 2 + len(value or b"")
    return size
