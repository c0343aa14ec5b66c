"""The monitor as real processes on a Kafka, with a small payment saga. The fixture `make_deployment` makes one."""

import json
import logging
import uuid

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition

from tests.support.migrated import MigratedMonitor

PAYMENT = """
version: 1
saga: payment
id: id
search: [order]
redact: [card]
timeout: 1h
steps:
  - {name: reserve, started: reserve, completed: reserved, compensating: release, compensated: released}
  - {name: charge, timeout: 2s, started: charge, completed: charged, failed: {topic: declined, error: why}}
dead_letters:
  - {topic: dead, format: wrapped, original_topic: topic, original_value: value, error: error}
"""
TOPICS = ["reserve", "reserved", "release", "released", "charge", "charged", "declined", "dead"]


class Deployment:
    """Runs a monitor, and produces to and reads from its Kafka.

    Topics are named without the prefix that keeps tests apart. `kafka` is None for the mock cluster. With `stores`,
    which are `DATABASE_URL` and `REDIS_URL`, each role is a process of its own.
    """

    def __init__(self, folder, address, kafka, **stores):
        self.prefix = f"t{uuid.uuid4().hex[:8]}."
        self.address, self.kafka = address, kafka
        self.definitions = folder / "definitions"
        self.definitions.mkdir()
        self.monitor = MigratedMonitor(
            folder, KAFKA=address, DEFINITIONS=self.definitions, TOPIC_PREFIX=self.prefix, **stores
        )
        self.split = bool(stores)
        self.producer = Producer(
            {"bootstrap.servers": address, "enable.idempotence": True, "logger": logging.getLogger(__name__)}
        )

    @property
    def api(self):
        return self.monitor.api

    def create(self, *topics):
        if self.kafka:
            self.kafka.create_topics(*(self.prefix + topic for topic in topics), partitions=4)
        else:
            for topic in topics:
                self.producer.list_topics(self.prefix + topic, timeout=30)

    def start(self, ingest=1):
        self.roles = self.monitor.start_roles(ingest) if self.split else {"up": [self.monitor.start("up")]}
        self.monitor.wait_until_ready()

    def start_payments(self, topics=TOPICS):
        (self.definitions / "payment.yaml").write_text(PAYMENT)
        self.create(*topics)
        self.start()

    def send(self, topic, value, **more):
        data = value if isinstance(value, bytes | None) else json.dumps(value).encode()
        self.producer.produce(self.prefix + topic, data, **more)
        assert self.producer.flush(60) == 0

    def records_in(self, topic):
        """Return all that the topic holds."""
        consumer = Consumer({"bootstrap.servers": self.address, "group.id": "tests", "enable.partition.eof": True})
        consumer.assign([TopicPartition(self.prefix + topic, number, 0) for number in range(4)])
        messages, ended = [], set()
        while len(ended) < 4:
            message = consumer.poll(60)
            if message.error():
                assert message.error().code() == KafkaError._PARTITION_EOF
                ended.add(message.partition())
            else:
                messages.append(message)
        consumer.close()
        return messages
