"""Reads a cluster's newest records by `assign`. It joins no group, commits nothing, and produces nothing."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from saga_monitor.config.errors import InputError
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros, kafka_time
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.reader import headers_of

Partition = tuple[str, int]

_PATIENCE_SECONDS = 15
_MOST_BYTES = 512 * 1024 * 1024
_READ_ONLY = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "earliest",
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
    "fetch.queue.backoff.ms": 10,
}


@dataclass(frozen=True)
class Sample:
    records: list[Record]
    topics: list[str]
    """All the topics that the cluster shows, chosen or not."""
    busiest: str | None
    """The topic that used up its share of the limit soonest, and so set how far back the sample goes."""


def sample(
    connection: Connection, wanted: Callable[[str], bool], limit: int, now: Micros, advance: Callable[[int], None]
) -> Sample:
    """At most about `limit` records, from one span of time on all topics, so that sagas come whole."""
    # The client insists on a group's name, though nothing here uses it.
    config, diagnosis = connection.client_settings({**_READ_ONLY, "group.id": f"saga-monitor-sample-{uuid.uuid4()}"})
    consumer = Consumer(config)
    try:
        # Asking for one topic by name could create it.
        topics = consumer.list_topics(timeout=_PATIENCE_SECONDS).topics
        chosen = [(name, number) for name, topic in topics.items() if wanted(name) for number in topic.partitions]
        bounds = {each: consumer.get_watermark_offsets(TopicPartition(*each), _PATIENCE_SECONDS) for each in chosen}
        starts = _starts(bounds, limit)
        records = _read(consumer, starts, bounds, now, advance)
    except KafkaException as error:
        consumer.poll(0.2)  # Only a poll delivers the errors that say why.
        raise InputError(diagnosis.explain(error.args[0])) from None
    finally:
        consumer.close()
    firsts = {(record.topic, record.partition): record.time for record in reversed(records)}
    cuts = [(first, each[0]) for each, first in firsts.items() if starts[each] > bounds[each][0]]
    since, busiest = max(cuts) if cuts else (0, None)
    return Sample([record for record in records if record.time >= since], sorted(topics), busiest)


def _starts(bounds: dict[Partition, tuple[int, int]], limit: int) -> dict[Partition, int]:
    """Each partition gets an equal share of the limit, and what a small one leaves goes to the others."""
    starts = {}
    by_size = sorted(bounds, key=lambda each: bounds[each][1] - bounds[each][0])
    for place, partition in enumerate(by_size):
        low, high = bounds[partition]
        if high > low:
            taken = min(high - low, max(1, limit // (len(by_size) - place)))
            starts[partition] = high - taken
            limit -= taken
    return starts


def _read(
    consumer: Consumer,
    starts: dict[Partition, int],
    bounds: dict[Partition, tuple[int, int]],
    now: Micros,
    advance: Callable[[int], None],
) -> list[Record]:
    records: list[Record] = []
    unread, size, heard = set(starts), 0, time.monotonic()
    consumer.assign([TopicPartition(*partition, offset) for partition, offset in starts.items()])
    while unread:
        before = len(records), len(unread)
        for message in consumer.consume(1000, 0.2):
            partition = (message.topic() or "", message.partition() or 0)
            if error := message.error():
                if error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(partition)
                elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    raise KafkaException(error)
            elif (message.offset() or 0) >= bounds[partition][1]:
                unread.discard(partition)
            else:
                records.append(_record(message, now))
                size += len(message)
        advance(len(records) - before[0])
        if size > _MOST_BYTES:
            raise InputError("the sample is larger than 512 MB: lower --limit, or choose fewer topics")
        if before != (len(records), len(unread)):
            heard = time.monotonic()
        elif time.monotonic() - heard > 2 * _PATIENCE_SECONDS:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"no record came from {min(unread)[0]}"))
    return records


def _record(message: Message, now: Micros) -> Record:
    timestamp = message.timestamp()[1]
    return Record(
        topic=message.topic() or "",
        partition=message.partition() or 0,
        offset=message.offset() or 0,
        time=kafka_time(timestamp, now),
        key=message.key(),
        value=message.value(),
        headers=headers_of(message),
        timestamp=timestamp,
    )
