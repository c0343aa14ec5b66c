"""Collects records into a batch, with no access to the store.

Each record is decoded, matched and folded as it is added, so that no decoded value is kept. Only the records of runs
are folded later.
"""

import heapq
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

from msgspec import Struct

from saga_monitor.domain.event import Event, MatchResult, SagaKey
from saga_monitor.domain.outlines import outline_result, with_excerpt
from saga_monitor.domain.record import PartitionId, Record, RecordPosition
from saga_monitor.domain.saga_delta import SagaDelta
from saga_monitor.domain.summary import Summary
from saga_monitor.services.definitions import ActiveDefinitions

MAX_RECORDS = 10_000
MAX_BYTES = 8 << 20
"""A batch is full at either size. They bound the memory and the length of a transaction."""
# Of a longer value, an event that has to wait for the store keeps only an excerpt.
_LONGEST_KEPT_VALUE = 4096


class BatchEntry(Struct, gc=False):
    """Holds one record of a batch, and where it belongs."""

    position: int
    """The record's offset or, in a dump, its line."""
    record: Record
    saga: SagaKey | None
    """Set where the record belongs to one saga and to nothing else, as nearly all do."""
    match_result: MatchResult | None = None
    """Set for the others: a record of several sagas, an orphan letter, or an unassigned record."""

    @property
    def sagas(self) -> list[SagaKey]:
        if self.match_result:
            return [event.key for event in self.match_result.events]
        return [self.saga] if self.saga else []


@dataclass
class PartitionBatch:
    """Holds what was read of one stream, with nothing left out between `start` and `end`."""

    topic: str
    start: int
    """A position up to which the reader knows the stream to be stored."""
    end: int
    """The position from which to go on once this is stored."""
    entries: list[BatchEntry] = field(default_factory=list)
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """Ranges of offsets that Kafka removed before they were read."""
    time_problems: list[str] = field(default_factory=list)
    """The `TimeProblem` of each entry that has one."""


class Batch:
    """Holds the records for one transaction, and what they add to each saga."""

    def __init__(self, definitions: ActiveDefinitions) -> None:
        self.definitions = definitions
        self.partitions: dict[int, PartitionBatch] = {}
        """The records, by the id of their stream."""
        self.deltas: dict[SagaKey, SagaDelta] = {}
        """What the records add to each saga, by its folded key."""
        self.run_events: dict[SagaKey, list[Event]] = {}
        """The events of the types with `reused_ids`. They have no deltas, since only the store can tell their runs."""
        self.renames: list[Event] = []
        """The events that give their saga another id."""
        self.origins: set[PartitionId] = set()
        """The partitions in which the batch's dead letters say that their originals are."""
        self.originals: set[RecordPosition] = set()
        """The positions of those originals."""
        self._match = definitions.catalog.read
        self._letter_topics = definitions.catalog.letter_topics

    @property
    def records(self) -> int:
        return sum(len(partition.entries) for partition in self.partitions.values())

    def partition_batch(self, stream_id: int, topic: str, start: int) -> PartitionBatch:
        """Return this batch's part for a stream, beginning it at `start` if there is none yet."""
        partition = self.partitions.get(stream_id)
        if partition is None:
            partition = self.partitions[stream_id] = PartitionBatch(topic, start, start)
        return partition

    def add(self, partition: PartitionBatch, position: int, record: Record) -> None:
        """Match a record, and fold it into the delta of each saga that it belongs to.

        Raises `DecoderUnavailableError` where a schema cannot be fetched, and then has changed nothing.
        """
        result = self._match(record)
        if record.topic in self._letter_topics and result.original and (origin := result.original.position):
            self.origins.add(origin[:2])
            self.originals.add(origin)
        key = None
        time_problem = ""
        for event in result.events:
            key = event.key
            if event.definition.reused_ids:
                self.run_events.setdefault(key, []).append(_to_keep(event))
            else:
                delta = self.deltas.get(key)
                if delta is None:
                    delta = self.deltas[key] = SagaDelta(key, record.time, Summary())
                delta.take(event)
            if event.alias:
                self.renames.append(_to_keep(event))
            time_problem = time_problem or event.time_problem
        if time_problem:
            partition.time_problems.append(time_problem)
        if key and len(result.events) == 1 and not result.orphan:
            partition.entries.append(BatchEntry(position, record, key))
        else:
            kept = outline_result(result) if (key or result.orphan) and _is_long(record) else result
            partition.entries.append(BatchEntry(position, record, None, kept))
        partition.end = position + 1

    def remainder(self, positions: Mapping[int, int], definitions: ActiveDefinitions) -> "Batch":
        """Return a batch of the records at or past these positions, matched by these definitions.

        Usually that is this batch. A delta cannot be taken apart, so otherwise the records are matched again.
        """
        partly_stored = any(
            partition.entries and partition.entries[0].position < positions[stream_id]
            for stream_id, partition in self.partitions.items()
        )
        if definitions is self.definitions and not partly_stored:
            return self
        rest = Batch(definitions)
        for stream_id, partition in self.partitions.items():
            for entry in partition.entries:
                if entry.position >= positions[stream_id]:
                    rest.add(
                        rest.partition_batch(stream_id, partition.topic, partition.start), entry.position, entry.record
                    )
        return rest

    def halves(self) -> tuple["Batch", "Batch"]:
        """Return two batches that, stored one after the other, do what this one does."""
        first, second = Batch(self.definitions), Batch(self.definitions)
        counts = self._first_half()
        for stream_id, partition in self.partitions.items():
            count = counts[stream_id]
            middle = partition.entries[count - 1].position + 1 if count else partition.start
            if count == len(partition.entries):
                middle = partition.end
            first._take_span(stream_id, partition, partition.entries[:count], partition.start, middle)
            second._take_span(stream_id, partition, partition.entries[count:], middle, partition.end)
        return first, second

    def sagas_of_halves(self) -> tuple[set[SagaKey], set[SagaKey]]:
        """Return the sagas that each of the `halves` would have records of."""
        first: set[SagaKey] = set()
        second: set[SagaKey] = set()
        counts = self._first_half()
        for stream_id, partition in self.partitions.items():
            for index, entry in enumerate(partition.entries):
                (first if index < counts[stream_id] else second).update(entry.sagas)
        return first, second

    def _first_half(self) -> Counter[int]:
        """Count the records of each stream that are in the older half."""
        times = ([(each.record.time, id_) for each in part.entries] for id_, part in self.partitions.items())
        return Counter(stream_id for _, stream_id in islice(heapq.merge(*times), self.records // 2))

    def _take_span(
        self, stream_id: int, whole: PartitionBatch, entries: list[BatchEntry], start: int, end: int
    ) -> None:
        if start == end:
            return
        part = self.partition_batch(stream_id, whole.topic, start)
        for entry in entries:
            self.add(part, entry.position, entry.record)
        part.end = end
        part.gaps = [(gap_start, gap_end) for gap_start, gap_end in whole.gaps if start < gap_end <= end]


def _is_long(record: Record) -> bool:
    return len(record.value or b"") > _LONGEST_KEPT_VALUE


def _to_keep(event: Event) -> Event:
    return with_excerpt(event) if _is_long(event.record) else event
