"""Reads a cluster's newest records by `assign`. It joins no group, commits nothing, and produces nothing."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from saga_monitor.config.errors import InputError
from saga_monitor.domain.record import PartitionId, Record
from saga_monitor.domain.times import Micros, kafka_time
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.reader import headers_of

# The timeout of a request. Reading gives up after twice this long with no progress.
PATIENCE_SECONDS = 15
_POLL_RECORDS = 1000
_POLL_SECONDS = 0.2
# The whole sample is held in memory.
_MAX_BYTES = 512 * 1024 * 1024
# Each partition costs a request, so of many topics only the first partitions are looked at.
_MAX_PARTITIONS_GLANCED_AT = 1000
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
    connection: Connection,
    is_chosen: Callable[[str], bool],
    limit: int,
    now: Micros,
    on_progress: Callable[[int], None],
) -> Sample:
    """Read about `limit` records at most from the chosen topics, or raise `InputError`.

    They cover one span of time on all topics, so that sagas come whole. `on_progress` gets the number of records of
    each poll.
    """
    with read_only_consumer(connection) as consumer:
        topics = partitions_by_topic(consumer)
        bounds = bounds_of(consumer, {name: numbers for name, numbers in topics.items() if is_chosen(name)})
        starts = start_offsets(bounds, limit)
        records = read_to_ends(consumer, starts, bounds, now, on_progress)
    # The sample is complete only from the latest start of a partition that was not read from its beginning.
    first_times = {(record.topic, record.partition): record.time for record in reversed(records)}
    truncated = {partition for partition, start in starts.items() if start > bounds[partition][0]}
    cuts = [(first_time, partition[0]) for partition, first_time in first_times.items() if partition in truncated]
    since, busiest = max(cuts) if cuts else (0, None)
    return Sample([record for record in records if record.time >= since], sorted(topics), busiest)


def newest_records(
    connection: Connection,
    is_chosen: Callable[[str], bool],
    limit: int,
    now: Micros,
    on_progress: Callable[[int], None],
) -> list[Record]:
    """Read about `limit` records at most, the newest of each chosen topic, or raise `InputError`.

    Unlike `sample`, it lets no busy topic cut the others short, and it passes over those that it may not read.
    """
    with read_only_consumer(connection) as consumer:
        chosen = {name: numbers for name, numbers in partitions_by_topic(consumer).items() if is_chosen(name)}
        share = max(1, _MAX_PARTITIONS_GLANCED_AT // max(1, len(chosen)))
        bounds = bounds_of(consumer, {name: numbers[:share] for name, numbers in chosen.items()})
        return read_to_ends(consumer, start_offsets(bounds, limit), bounds, now, on_progress, skip_refused=True)


@contextmanager
def read_only_consumer(connection: Connection) -> Iterator[Consumer]:
    """Give a consumer that leaves no trace, and turn its errors into an `InputError` that says why."""
    # The client insists on a group's name, though nothing here uses it.
    config, diagnosis = connection.client_settings({**_READ_ONLY, "group.id": f"saga-monitor-sample-{uuid.uuid4()}"})
    consumer = Consumer(config)
    try:
        yield consumer
    except KafkaException as error:
        consumer.poll(_POLL_SECONDS)  # Only a poll delivers the errors that say why.
        raise InputError(diagnosis.explain(error.args[0])) from None
    finally:
        consumer.close()


def partitions_by_topic(consumer: Consumer) -> dict[str, list[int]]:
    # Asking for one topic by name could create it.
    topics = consumer.list_topics(timeout=PATIENCE_SECONDS).topics
    return {name: sorted(topic.partitions) for name, topic in topics.items()}


def bounds_of(consumer: Consumer, partitions: dict[str, list[int]]) -> dict[PartitionId, tuple[int, int]]:
    """Return the first and the end offset of each of these topics' partitions."""
    return {
        (topic, number): consumer.get_watermark_offsets(TopicPartition(topic, number), PATIENCE_SECONDS)
        for topic, numbers in partitions.items()
        for number in numbers
    }


def start_offsets(bounds: dict[PartitionId, tuple[int, int]], limit: int) -> dict[PartitionId, int]:
    """Return the offset from which to read each partition that has records.

    Each gets an equal share of the limit, and what a small one leaves goes to the others.
    """
    starts = {}
    by_size = sorted(bounds, key=lambda partition: bounds[partition][1] - bounds[partition][0])
    for index, partition in enumerate(by_size):
        low, high = bounds[partition]
        if high > low:
            share = max(1, limit // (len(by_size) - index))
            taken = min(high - low, share)
            starts[partition] = high - taken
            limit -= taken
    return starts


def read_to_ends(
    consumer: Consumer,
    starts: dict[PartitionId, int],
    bounds: dict[PartitionId, tuple[int, int]],
    now: Micros,
    on_progress: Callable[[int], None],
    *,
    skip_refused: bool = False,
    too_large: str = "the sample is larger than 512 MB: lower --limit, or choose fewer topics",
) -> list[Record]:
    """Read each partition from its start offset to the end that it had in `bounds`.

    `too_large` is the error for more records than memory should hold.
    """
    records: list[Record] = []
    unread = set(starts)
    size = 0
    progress_at = time.monotonic()
    consumer.assign([TopicPartition(*partition, offset) for partition, offset in starts.items()])
    while unread:
        records_before = len(records)
        unread_before = len(unread)
        for message in consumer.consume(_POLL_RECORDS, _POLL_SECONDS):
            partition = (message.topic() or "", message.partition() or 0)
            if error := message.error():
                is_refused = error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
                if error.code() == KafkaError._PARTITION_EOF or (skip_refused and is_refused):
                    unread.discard(partition)
                elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    raise KafkaException(error)
            elif (message.offset() or 0) >= bounds[partition][1]:
                unread.discard(partition)
            else:
                records.append(_record(message, now))
                size += len(message)
        on_progress(len(records) - records_before)
        if size > _MAX_BYTES:
            raise InputError(too_large)
        if len(records) != records_before or len(unread) != unread_before:
            progress_at = time.monotonic()
        elif time.monotonic() - progress_at > 2 * PATIENCE_SECONDS:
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
