"""The consumer. It starts each partition where the store says, and keeps no offset of its own."""

import gc
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from operator import methodcaller
from typing import Any, NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition
from msgspec import Struct

from saga_monitor.domain.record import Header, PartitionId, Record
from saga_monitor.domain.times import MILLISECOND, Micros, kafka_time
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection, KafkaUnavailableError
from saga_monitor.kafka.recreation import RecreationWatch

SLICE = 2000
# `headers` can return a broken list with an error set. Once the interpreter has optimised a plain call, it misses that.
_read_headers = methodcaller("headers")
_SETTINGS = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "earliest",
    "isolation.level": "read_committed",
    # Transaction markers take up offsets, so only this event tells that a partition is read to its end.
    "enable.partition.eof": True,
    # One process gets the same partition of every topic, and so all of a saga where the topics are keyed by its id.
    "partition.assignment.strategy": "range",
    "session.timeout.ms": 7000,
    "heartbeat.interval.ms": 1000,
    "topic.metadata.refresh.interval.ms": 10_000,
    "fetch.wait.max.ms": 200,
    "fetch.queue.backoff.ms": 10,
    # These bound the memory, whatever the backlog.
    "fetch.max.bytes": 4 << 20,
    "queued.max.messages.kbytes": 8 << 10,
    "queued.min.messages": 10_000,
}


class Fetched(Struct, gc=False):
    """What came of one partition in a row."""

    place: PartitionId
    records: list[Record]
    end: int | None = None
    """Set where the partition holds nothing more at present: the offset of what comes next."""


class Problem(NamedTuple):
    topic: str | None
    text: str


class Reader:
    def __init__(
        self,
        connection: Connection,
        group_id: str,
        position: Callable[[PartitionId], int],
        since: Micros | None,
        kafka_ids: Mapping[str, str],
        tuning: Mapping[str, object] | None = None,
    ) -> None:
        """`position` is negative for a partition that was never read, which then starts at `since`.

        `kafka_ids` says which topics the positions belong to. Nothing is given of another of the same name.
        """
        config, self._diagnosis = connection.client_settings({**_SETTINGS, **(tuning or {}), "group.id": group_id})
        self._consumer = Consumer(config)
        self._position = position
        self._since = since
        self._starts: dict[PartitionId, int] = {}
        self._watch = RecreationWatch(Cluster(connection), kafka_ids)
        self.assigned: set[PartitionId] = set()
        self.assignments = 0
        """How often it was given partitions. Each time, all are resumed and start from `position`."""

    def share(self, topics: Collection[str]) -> None:
        """Read the part of these topics that the consumer group gives this process."""
        self._consumer.subscribe(
            sorted(topics),
            on_assign=lambda _, given: self.take([(each.topic, each.partition) for each in given]),
            on_revoke=lambda *_: self.assigned.clear(),
            on_lost=lambda *_: self.assigned.clear(),
        )

    def take(self, places: Collection[PartitionId]) -> None:
        starts = {place: self._position(place) for place in places}
        begun = [TopicPartition(*place, start) for place, start in starts.items() if start >= 0]
        new = [place for place, start in starts.items() if start < 0]
        if new and self._since is not None:
            times = [TopicPartition(*place, self._since // MILLISECOND) for place in new]
            begun += self._consumer.offsets_for_times(times, timeout=10)
            for each in begun:
                if each.error:
                    raise KafkaUnavailableError(self._diagnosis.explain(each.error))
        else:
            begun += [TopicPartition(*place, OFFSET_BEGINNING) for place in new]
        self._starts = {(each.topic, each.partition): each.offset for each in begun}
        self._consumer.assign(begun)
        self._consumer.resume(begun)
        self.assigned = set(places)
        self.assignments += 1

    def read(self, wait_seconds: float, clock: Callable[[], Micros]) -> tuple[list[Fetched], list[Problem]]:
        messages = self._consumer.consume(SLICE, 0)
        if not messages and wait_seconds and (first := self._consumer.poll(wait_seconds)) is not None:
            messages = [first, *self._consumer.consume(SLICE, 0)]
        arrived = clock()
        fetched: list[Fetched] = []
        problems: list[Problem] = []
        records: list[Record] = []
        topic, partition = "", -1
        message: Any
        for message in messages:
            if (error := message.error()) is not None:
                if error.code() == KafkaError._PARTITION_EOF:
                    fetched.append(Fetched((message.topic(), message.partition()), [], message.offset()))
                    topic = ""
                else:
                    problems += self._problems(message, error)
                continue
            if message.partition() != partition or message.topic() != topic:
                topic, partition, records = message.topic(), message.partition(), []
                fetched.append(Fetched((topic, partition), records))
            stamp = message.timestamp()[1]
            time, headers = kafka_time(stamp, arrived), headers_of(message)
            records.append(
                Record(topic, partition, message.offset(), time, message.key(), message.value(), headers, stamp)
            )
        if fetched and (recreated := self._watch.recreated({each.place[0] for each in fetched})):
            fetched = [each for each in fetched if each.place[0] not in recreated]
        return fetched, problems

    def bounds(self, place: PartitionId) -> tuple[int, int]:
        """Where the partition began and ended at the last fetch."""
        return self._consumer.get_watermark_offsets(TopicPartition(*place), cached=True)

    def pause(self, places: Collection[PartitionId]) -> None:
        self._consumer.pause([TopicPartition(*place) for place in places if place in self.assigned])

    def resume(self, positions: Mapping[PartitionId, int]) -> None:
        """Go on from these offsets, whatever was fetched beyond them. A negative one is the partition's start."""
        places = self.assigned.intersection(positions)
        if places:
            self._consumer.resume([TopicPartition(*place) for place in places])
        for place in places:
            position = positions[place]
            self._consumer.seek(TopicPartition(*place, position if position >= 0 else self._starts[place]))

    def commit(self, positions: Mapping[PartitionId, int]) -> None:
        """For Kafka's lag tools only."""
        offsets = [TopicPartition(*place, at) for place, at in positions.items() if at >= 0 and place in self.assigned]
        if offsets:
            with suppress(KafkaException):
                self._consumer.commit(offsets=offsets, asynchronous=True)

    def close(self) -> None:
        self._consumer.close()

    def _problems(self, message: Any, error: KafkaError) -> list[Problem]:
        if error.fatal():
            raise KafkaUnavailableError(self._diagnosis.explain(error))
        # The survey reports on topics that are gone.
        if error.code() in (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION, KafkaError._UNKNOWN_TOPIC):
            return []
        return [Problem(message.topic() or None, self._diagnosis.explain(error))]


def headers_of(message: Message) -> tuple[Header, ...]:
    """All but those whose name is not UTF-8, which the client cannot give."""
    try:
        headers = _read_headers(message)
    except (SystemError, UnicodeDecodeError):
        return _whole_headers(message)
    return tuple(headers) if headers else ()


def _whole_headers(message: Message) -> tuple[Header, ...]:
    """The client keeps its list, with a null pointer for such a name. Touching that would crash the process."""
    try:
        return tuple(pair for pair in _read_headers(message) or () if len(gc.get_referents(pair)) == 2)
    except (SystemError, UnicodeDecodeError):
        return ()
