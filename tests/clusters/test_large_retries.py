"""A record that its producer compressed to fit its topic can be retried."""

import os
import uuid

from confluent_kafka import Consumer, TopicPartition

from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.producer import Delivered, OutgoingRecord, Refused, RetryProducer

LIMIT = 100_000


def test_a_retry_is_compressed_where_it_would_not_fit_and_is_written_once(kafka):
    topic = f"large-{uuid.uuid4().hex[:8]}"
    kafka.create_topics(topic, partitions=1, config={"max.message.bytes": str(LIMIT)})
    # gzip looks back 32 KB, so only a stronger codec sees that the third value repeats itself.
    fitting = [b"small", b'{"line": "the same"}' * LIMIT, os.urandom(LIMIT // 2) * 4, b"small again"]
    values = [*fitting, os.urandom(2 * LIMIT)]
    records = {number: OutgoingRecord(topic, 0, b"k", value, ()) for number, value in enumerate(values)}
    config = {"bootstrap.servers": kafka.address}
    producer = RetryProducer(Connection(kafka.address, config))

    reports = producer.send(records, lambda: True)
    assert [type(report) for report in reports.values()] == [Delivered] * len(fitting) + [Refused]

    # A claim that has run out by the time of the refusal sends nothing more.
    in_time = iter([True, False])
    assert isinstance(producer.send({1: records[1]}, lambda: next(in_time))[1], Refused)
    producer.close()

    consumer = Consumer(config | {"group.id": topic})
    assert consumer.get_watermark_offsets(TopicPartition(topic, 0), timeout=60) == (0, len(fitting))
    consumer.assign([TopicPartition(topic, 0, 0)])
    written = {message.offset(): message.value() for message in consumer.consume(len(fitting), timeout=60)}
    consumer.close()
    assert [written[reports[number].offset] for number in range(len(fitting))] == fitting
