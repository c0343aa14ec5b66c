"""One small saga on topics of its own, and a monitor that follows it."""

import json
import uuid

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from harness.servers import wait_until
from tests.support.migrated import MigratedMonitor

TOPICS = ("commands", "events", "commands-dlt")
DEFINITION = """
version: 1
saga: order
id: [order_id, $key]
redact: [card]
steps:
  - {name: pay, started: commands, completed: {topic: events, where: {status: PAID}}}
dead_letters:
  - {topic: commands-dlt, format: spring}
"""


class Shop:
    def __init__(self, kafka, folder):
        self.kafka = kafka
        self.prefix = f"shop-{uuid.uuid4().hex[:8]}."
        self.commands, self.events, self.letters = (self.prefix + name for name in TOPICS)
        kafka.create_topics(self.commands, self.events, self.letters, partitions=1)
        self.definitions = folder / "definitions"
        self.definitions.mkdir()
        (self.definitions / "order.yaml").write_text(DEFINITION)
        self.folder = folder
        self._producer = self.producer()

    def monitor(self, **settings):
        usual = {"KAFKA": self.kafka.address, "DEFINITIONS": self.definitions, "TOPIC_PREFIX": self.prefix}
        return MigratedMonitor(self.folder, **(usual | settings))

    def producer(self, settings=None):
        return Producer({"bootstrap.servers": self.kafka.address, "message.max.bytes": 16 << 20, **(settings or {})})

    def send(self, topic, value, producer=None, **parts):
        """Returns the record's offset."""
        producer = self._producer if producer is None else producer
        reports = []
        data = json.dumps(value).encode() if isinstance(value, dict) else value
        producer.produce(topic, data, on_delivery=lambda *report: reports.append(report), **parts)
        producer.flush(60)
        ((error, message),) = reports
        assert error is None
        return message.offset()

    def pay(self, order_id, producer=None, **parts):
        return self.send(self.events, {"order_id": order_id, "status": "PAID"}, producer, **parts)

    def record_at(self, topic, offset):
        """Waits for it."""
        consumer = Consumer({"bootstrap.servers": self.kafka.address, "group.id": self.prefix})
        consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
        try:
            return wait_until(lambda: (found := consumer.poll(1)) is not None and found.offset() == offset and [found])[
                0
            ]
        finally:
            consumer.close()


def states(monitor):
    return {saga_id: saga["state"] for (_, saga_id), saga in monitor.api.sagas().items()}


def wait_for_completed(monitor, *order_ids):
    """Waits for those orders, then says whether there are any others."""
    expected = dict.fromkeys(order_ids, "completed")
    wait_until(lambda: states(monitor).items() >= expected.items(), f"the orders {order_ids}")
    assert states(monitor) == expected


def wait_for_problem(monitor, words):
    return wait_until(lambda: [each for each in monitor.problems() if words in each], f"a problem with {words!r}")[0]
