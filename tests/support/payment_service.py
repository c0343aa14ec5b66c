"""A payment service in a real consumer group. It is not idempotent: it charges or refunds for every record it gets."""

import json
import logging
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from confluent_kafka import Consumer, Producer, TopicPartition

CLIENT_ID = "payment-service"
DECLINE_REASON = "declined: API key revoked"

_REPLY_TOPICS = {"charge": "charged", "refund": "refunded"}
# The class that it reads a command into. Like Spring Kafka, it dead-letters that object and not the bytes it got.
_CLASS_NAME = b"payments.Command"
_CLASS_FIELDS = ("id", "amount", "attempt")
_POLL_SECONDS = 0.2


class Reaction(StrEnum):
    """What the service does with a command."""

    HANDLE = "handle"
    LOSE_REPLY = "lose_reply"
    """It moves the money, and does not answer."""
    DROP = "drop"
    """It commits the record, and does nothing."""
    DECLINE = "decline"
    DEAD_LETTER = "dead_letter"
    BLOCK = "block"
    """It reads no further on that partition until its reaction to the record changes."""


class Delivery(NamedTuple):
    """A record as the service got it."""

    order: str
    key: bytes
    value: bytes
    headers: list[tuple[str, bytes]]


@dataclass
class Books:
    """What the service has done. The counters count by order."""

    charged: Counter = field(default_factory=Counter)
    refunded: Counter = field(default_factory=Counter)
    declined: Counter = field(default_factory=Counter)
    deliveries: list[Delivery] = field(default_factory=list)


class PaymentService:
    """Reads `charge` and `refund` under a prefix, in a thread. It commits each record after it has dealt with it.

    A test may change `reaction`, `reactions` and `seconds_per_record` at any time.
    """

    def __init__(self, address, prefix, group):
        self.group = group
        self.topics = [prefix + name for name in _REPLY_TOPICS]
        self.books = Books()
        self.reaction = Reaction.HANDLE
        self.reactions = {}
        """The exceptions to `reaction`, by order."""
        self.seconds_per_record = 0
        self.committed = {}
        """The offsets that it has committed, by topic and partition."""
        self.assignments = 0
        """How often the group has given it partitions. Any member that joins or leaves adds one."""
        self._prefix = prefix
        self._settings = {"bootstrap.servers": address, "client.id": CLIENT_ID, "logger": logging.getLogger(__name__)}
        self._stopping = threading.Event()
        self._running = None

    def start(self):
        self._stopping.clear()
        thread = ThreadPoolExecutor(1, self.group)
        self._running = thread.submit(self._run)
        thread.shutdown(wait=False)

    def stop(self):
        """Leave the group, and raise what the thread has raised."""
        running, self._running = self._running, None
        if running:
            self._stopping.set()
            running.result()

    def raise_if_crashed(self):
        if self._running and self._running.done():
            self._running.result()

    def _run(self):
        producer = Producer({**self._settings, "enable.idempotence": True})
        group = {"group.id": self.group, "auto.offset.reset": "earliest", "enable.auto.commit": False}
        consumer = Consumer({**self._settings, **group})
        consumer.subscribe(self.topics, on_assign=self._count_assignment)
        blocking = []
        try:
            while not self._stopping.is_set():
                for message in [each for each in blocking if self._reaction_to(each) != Reaction.BLOCK]:
                    blocking.remove(message)
                    consumer.resume([_position_of(message)])
                message = consumer.poll(_POLL_SECONDS)
                if message is None or message.error():
                    continue
                reaction = self._reaction_to(message)
                if reaction == Reaction.BLOCK:
                    consumer.pause([_position_of(message)])
                    consumer.seek(_position_of(message))
                    blocking.append(message)
                    continue
                self._stopping.wait(self.seconds_per_record)
                self._react(producer, message, reaction)
                assert producer.flush(60) == 0
                consumer.commit(message, asynchronous=False)
                self.committed[message.topic(), message.partition()] = message.offset() + 1
        finally:
            consumer.close()

    def _count_assignment(self, _consumer, _partitions):
        self.assignments += 1

    def _reaction_to(self, message):
        return self.reactions.get(json.loads(message.value())["id"], self.reaction)

    def _react(self, producer, message, reaction):
        order = json.loads(message.value())["id"]
        command = message.topic().removeprefix(self._prefix)
        self.books.deliveries.append(Delivery(order, message.key(), message.value(), message.headers() or []))
        if reaction in (Reaction.HANDLE, Reaction.LOSE_REPLY):
            ledger = self.books.charged if command == "charge" else self.books.refunded
            ledger[order] += 1
        if reaction == Reaction.HANDLE:
            producer.produce(self._prefix + _REPLY_TOPICS[command], json.dumps({"id": order}))
        elif reaction == Reaction.DECLINE:
            self.books.declined[order] += 1
            producer.produce(self._prefix + "declined", json.dumps({"id": order, "why": DECLINE_REASON}))
        elif reaction == Reaction.DEAD_LETTER:
            value, headers = _spring_letter(message)
            producer.produce(self._prefix + "dead", value, message.key(), headers=headers)


def _position_of(message):
    return TopicPartition(message.topic(), message.partition(), message.offset())


def _spring_letter(message):
    """Return the value and the headers of the record's dead letter."""
    known_fields = {name: value for name, value in json.loads(message.value()).items() if name in _CLASS_FIELDS}
    headers = [
        *(header for header in message.headers() or [] if header[0] != "__TypeId__"),
        ("__TypeId__", _CLASS_NAME),
        ("kafka_dlt-original-topic", message.topic().encode()),
        ("kafka_dlt-original-partition", message.partition().to_bytes(4)),
        ("kafka_dlt-original-offset", message.offset().to_bytes(8)),
        ("kafka_dlt-original-timestamp", message.timestamp()[1].to_bytes(8)),
        ("kafka_dlt-exception-fqcn", b"java.lang.IllegalStateException"),
        ("kafka_dlt-exception-message", b"the provider is down"),
    ]
    return json.dumps(known_fields, separators=(",", ":")), headers
