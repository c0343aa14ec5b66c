"""Reads some topics from a time on, and then what is added to them. Like a sample, it joins no group."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaException, TopicPartition

from saga_monitor.domain.record import PartitionId, Record
from saga_monitor.domain.times import MILLISECOND, Micros
from saga_monitor.kafka import sampling
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection

# A partition's last offsets may be transaction markers, so a few are read to find its last record.
_LAST_OFFSETS = 10
_TOO_LARGE = "the records to read are larger than 512 MB: give a later --since"

Bounds = dict[PartitionId, tuple[int, int]]


class Tail:
    """Keeps a position in each partition of some topics. A topic or a partition may appear between two readings."""

    def __init__(
        self,
        consumer: Consumer,
        cluster: Cluster,
        topics: Collection[str],
        since: Micros | None,
        clock: Callable[[], Micros],
    ) -> None:
        self._consumer = consumer
        self._cluster = cluster
        self._topics = topics
        self._since = since
        self._clock = clock
        self._positions: dict[PartitionId, int] = {}
        self._passed_over: Bounds = {}
        self.cluster_topics: set[str] = set()
        """All the topics that the cluster showed at the last reading."""
        self.held_back: set[str] = set()
        """The topics on which an open transaction kept the last reading from the end."""

    def read_new(self) -> list[Record]:
        """Return the committed records that were not returned before, up to each partition's present end."""
        partitions = sampling.partitions_by_topic(self._consumer)
        self.cluster_topics = set(partitions)
        own = {topic: partitions[topic] for topic in self._topics if topic in partitions}
        # These ends include open transactions. They are asked for first, so that no newer record can pass for one.
        written = self._cluster.describe(own)
        bounds = sampling.bounds_of(self._consumer, own)
        self.held_back = {
            topic
            for (topic, number), (_, end) in bounds.items()
            if number < len(written[topic].ends) and written[topic].ends[number] > end
        }
        self._start({partition: span for partition, span in bounds.items() if partition not in self._positions})
        starts = {}
        for partition, (first, end) in bounds.items():
            was_recreated = self._positions[partition] > end
            starts[partition] = first if was_recreated else max(first, self._positions[partition])
            self._positions[partition] = end
        return self._read(starts, bounds)

    def read_earlier(self, limit: int) -> list[Record]:
        """Return the newest of the records that `since` passed over, about `limit` at most."""
        return self._read(sampling.start_offsets(self._passed_over, limit), self._passed_over)

    def _start(self, bounds: Bounds) -> None:
        """Give new partitions their first position."""
        starts = {partition: first for partition, (first, _) in bounds.items()}
        if self._since is not None:
            filled = {partition: (first, end) for partition, (first, end) in bounds.items() if first < end}
            starts |= self._offsets_at(self._since, filled)
        self._positions |= starts
        self._passed_over |= {partition: (bounds[partition][0], start) for partition, start in starts.items()}

    def _offsets_at(self, since: Micros, bounds: Bounds) -> dict[PartitionId, int]:
        """Return the offset of each partition's first record from this time on, or else its end."""
        if not bounds:
            return {}
        times = [TopicPartition(*partition, since // MILLISECOND) for partition in bounds]
        offsets = {}
        for found in self._consumer.offsets_for_times(times, timeout=sampling.PATIENCE_SECONDS):
            if found.error:
                raise KafkaException(found.error)
            if found.offset >= 0:
                partition = (found.topic, found.partition)
                offsets[partition] = min(found.offset, bounds[partition][1])
        not_found = {partition: span for partition, span in bounds.items() if partition not in offsets}
        return offsets | self._offsets_by_reading(since, not_found)

    def _offsets_by_reading(self, since: Micros, bounds: Bounds) -> dict[PartitionId, int]:
        """Do as `_offsets_at` for partitions in which Kafka finds nothing so new, by looking at their records.

        Kafka misses timestamps that are written in seconds, and some stand-ins for it look up no time at all.
        """
        offsets = {partition: end for partition, (_, end) in bounds.items()}
        last = {partition: max(first, end - _LAST_OFFSETS) for partition, (first, end) in bounds.items()}
        newer = {(record.topic, record.partition) for record in self._read(last, bounds) if record.time >= since}
        for record in self._read({partition: bounds[partition][0] for partition in newer}, bounds):
            if record.time >= since:
                partition = (record.topic, record.partition)
                offsets[partition] = min(offsets[partition], record.offset)
        return offsets

    def _read(self, starts: dict[PartitionId, int], bounds: Bounds) -> list[Record]:
        unread = {partition: start for partition, start in starts.items() if start < bounds[partition][1]}
        if not unread:
            return []
        now = self._clock()
        records = sampling.read_to_ends(self._consumer, unread, bounds, now, lambda _: None, too_large=_TOO_LARGE)
        # Each later request would wait behind a fetch that the broker holds open.
        self._consumer.unassign()
        return records


@contextmanager
def tail(
    connection: Connection, topics: Collection[str], since: Micros | None, clock: Callable[[], Micros]
) -> Iterator[Tail]:
    """Give a `Tail` that starts at `since`, or else at the beginning. Kafka's errors become an `InputError`."""
    with sampling.read_only_consumer(connection) as consumer:
        yield Tail(consumer, Cluster(connection), topics, since, clock)
