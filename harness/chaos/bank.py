"""Simulates a service that is not idempotent, loses some of its commands, and can be stopped."""

import json
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from harness.chaos.background import SILENT_LOGGER, BackgroundLoop
from harness.chaos.services import ProducedRecord, durable_producer
from harness.servers import wait_until
from saga_monitor.domain.frameworks import ACTION_HEADER

PAYOUT_TYPE = "payout"
GROUP = "bank"
COMMAND_TOPIC = "payouts"
_REPLY_TOPIC = "receipts"

_PAYOUTS_A_SECOND = 3
# Commands are lost in bursts, so that a bulk re-send has several: the first `_BURST` of every `_BURST_PERIOD`.
_BURST = 12
_BURST_PERIOD = 60
_COMMIT_SECONDS = 0.5
# Leaving a group takes Kafka, which another fault may keep down.
_LEAVE_TIMEOUT_SECONDS = 180


class Delivery(NamedTuple):
    """One copy of a payout's command that the bank has read. Its times are in seconds from the epoch."""

    action: str | None
    """The id of the re-send that produced it. None for the original."""
    sent_at: float
    read_at: float
    paid: bool
    """False where the bank lost it: it committed the offset, and did nothing."""


def _payout_id(number: int) -> str:
    # It sorts before every payment's id, so the viewers pass over it.
    return f"out-{number:07}"


class Bank(BackgroundLoop):
    """Asks for payouts at a steady rate, and makes one for each command that its consumer group reads.

    It handles each offset once, and commits it when Kafka has the answer. So only a second record pays twice.
    """

    def __init__(self, address: str) -> None:
        super().__init__()
        self.starting = True
        """Whether new payouts are asked for."""
        self.deliveries: dict[str, list[Delivery]] = defaultdict(list)
        """Its books, by payout."""
        self.produced: dict[str, list[ProducedRecord]] = defaultdict(list)
        self._address = address
        self._producer = durable_producer(address)
        self._consumer: Consumer | None = None
        self._stopped = threading.Event()
        self._next_offsets: dict[int, int] = {}
        self._started_count = 0
        self._started_at = self._committed_at = time.monotonic()

    def __exit__(self, *_: object) -> None:
        try:
            super().__exit__()
        finally:
            self._leave_group()

    @property
    def idle(self) -> bool:
        """Whether it has read every original command, and Kafka has all its answers."""
        return len(self.deliveries) == self._started_count and not len(self._producer)

    @contextmanager
    def stopped(self) -> Iterator[str]:
        """Keep its consumer out of its group during the block, and yield a payout whose command it cannot have read."""
        self._stopped.set()
        try:
            wait_until(lambda: self._consumer is None, "the bank to leave its group", timeout=_LEAVE_TIMEOUT_SECONDS)
            yield _payout_id(self._started_count)
        finally:
            self._stopped.clear()

    def tick(self) -> None:
        while self.starting and self._started_count < (time.monotonic() - self._started_at) * _PAYOUTS_A_SECOND:
            self._produce(COMMAND_TOPIC, "pay", {"id": _payout_id(self._started_count)})
            self._started_count += 1
        self._producer.poll(0)
        if self._stopped.is_set():
            self._leave_group()
            self.stopping.wait(0.05)
            return
        consumer = self._consumer or self._join_group()
        self._commit(consumer)
        for message in consumer.consume(1000, 0.05):
            if not message.error():
                self._handle(message)

    def _join_group(self) -> Consumer:
        settings = {
            "group.id": GROUP,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "session.timeout.ms": 10_000,
            "reconnect.backoff.max.ms": 500,
        }
        self._consumer = Consumer({"bootstrap.servers": self._address, "logger": SILENT_LOGGER, **settings})
        self._consumer.subscribe([COMMAND_TOPIC])
        return self._consumer

    def _leave_group(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None

    def _commit(self, consumer: Consumer) -> None:
        """Commit all that is answered. It is repeated whether or not it has changed, since an outage loses some."""
        is_due = time.monotonic() - self._committed_at > _COMMIT_SECONDS
        if is_due and self._next_offsets and not len(self._producer):
            self._committed_at = time.monotonic()
            offsets = [TopicPartition(COMMAND_TOPIC, *position) for position in self._next_offsets.items()]
            with suppress(KafkaException):
                consumer.commit(offsets=offsets, asynchronous=True)

    def _handle(self, message: Any) -> None:
        if message.offset() < self._next_offsets.get(message.partition(), 0):
            return
        self._next_offsets[message.partition()] = message.offset() + 1
        if message.key() is None:
            return  # It is one of the run's probes.
        id_ = message.key().decode()
        action = dict(message.headers() or ()).get(ACTION_HEADER, b"").decode() or None
        sent_at = message.timestamp()[1] / 1000
        is_lost = action is None and int(id_.rpartition("-")[2]) % _BURST_PERIOD < _BURST
        self.deliveries[id_].append(Delivery(action, sent_at, time.time(), paid=not is_lost))
        if action:
            self.produced[id_].append(ProducedRecord("pay", sent_at, sent_at))
        if not is_lost:
            self._produce(_REPLY_TOPIC, "paid", {"id": id_, "receipt": f"{message.partition()}/{message.offset()}"})

    def _produce(self, topic: str, label: str, value: dict[str, str]) -> None:
        now = int(time.time() * 1000)
        on_delivery = partial(self._on_delivery, value["id"], label, now / 1000)
        self._producer.produce(topic, json.dumps(value), value["id"], timestamp=now, on_delivery=on_delivery)

    def _on_delivery(self, id_: str, label: str, timestamp: float, error: KafkaError | None, _: object) -> None:
        if error:
            raise KafkaException(error)
        self.produced[id_].append(ProducedRecord(label, timestamp, time.time()))
