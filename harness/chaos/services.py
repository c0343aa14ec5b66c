"""Produces the sagas' scripts on Kafka, answers retries, and notes when Kafka acknowledged each record."""

import heapq
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from harness.chaos.background import SILENT_LOGGER, BackgroundLoop
from harness.chaos.scenarios import PARTITIONS, ScriptedRecord, saga_id, script
from saga_monitor.domain.frameworks import ACTION_HEADER


class ProducedRecord(NamedTuple):
    """One record that a service produced. Its times are in seconds from the epoch."""

    label: str
    timestamp: float
    acked_at: float
    """Kafka had it by then, at the latest."""


@dataclass
class _Saga:
    """One saga's script, and how far it has come."""

    script: list[ScriptedRecord]
    produced: list[ProducedRecord] = field(default_factory=list)
    retries: int = 0
    waits_for_retry: bool = False


def durable_producer(address: str) -> Producer:
    """Return a producer that outlasts any outage, and writes each record once."""
    settings = {"enable.idempotence": True, "message.timeout.ms": 0, "reconnect.backoff.max.ms": 500}
    return Producer({"bootstrap.servers": address, "logger": SILENT_LOGGER, **settings})


class Services(BackgroundLoop):
    """All the simulated services, which start `rate` sagas a second."""

    def __init__(self, address: str, seed: int, rate: float) -> None:
        super().__init__()
        self.starting = True
        """Whether new sagas begin."""
        self.started_count = 0
        self.produced_count = 0
        self._seed = seed
        self._rate = rate
        self._started_at = time.monotonic()
        self._sagas: dict[str, _Saga] = {}
        self._agenda: list[tuple[float, str]] = []
        """A heap of the times at which sagas produce their next record."""
        self._active_sagas = 0
        self._producer = durable_producer(address)
        settings = {"group.id": "services", "enable.auto.commit": False, "auto.offset.reset": "error"}
        self._consumer = Consumer(
            {"bootstrap.servers": address, "logger": SILENT_LOGGER, "reconnect.backoff.max.ms": 500, **settings}
        )
        self._consumer.assign(
            [TopicPartition(topic, number, 0) for topic in ("commands", "undoings") for number in range(PARTITIONS)]
        )

    def __exit__(self, *_: object) -> None:
        try:
            super().__exit__()
        finally:
            self._consumer.close()

    @property
    def idle(self) -> bool:
        """Whether every saga has finished its script or waits for a retry."""
        return not self._active_sagas

    @property
    def produced(self) -> dict[str, list[ProducedRecord]]:
        """The records that Kafka has acknowledged, by saga id."""
        return {id_: list(saga.produced) for id_, saga in self._sagas.items()}

    def tick(self) -> None:
        """Start the sagas that are due, produce the records that are due, and receive retries."""
        while self.starting and self.started_count < (time.monotonic() - self._started_at) * self._rate:
            self._sagas[saga_id(self.started_count)] = _Saga(script(self._seed, self.started_count))
            self._schedule_next(saga_id(self.started_count))
            self.started_count += 1
        while self._agenda and self._agenda[0][0] <= time.monotonic():
            self._produce_next(heapq.heappop(self._agenda)[1])
        self._producer.poll(0)
        message: Any
        for message in self._consumer.consume(1000, 0.02):
            if not message.error() and ACTION_HEADER in dict(message.headers() or ()):
                self._on_retry(message.key().decode())

    def _schedule_next(self, id_: str) -> None:
        """Put the saga's next record on the agenda, unless it must wait for a retry."""
        saga = self._sagas[id_]
        if len(saga.produced) < len(saga.script):
            scripted = saga.script[len(saga.produced)]
            saga.waits_for_retry = scripted.retries > saga.retries
            if not saga.waits_for_retry:
                self._active_sagas += 1
                heapq.heappush(self._agenda, (time.monotonic() + scripted.pause, id_))

    def _produce_next(self, id_: str) -> None:
        saga = self._sagas[id_]
        scripted = saga.script[len(saga.produced)]
        now = int(time.time() * 1000)
        # A key for each kind of reply spreads one saga over the partitions, and so over the ingest processes.
        key = f"{id_}/{scripted.label}" if scripted.topic == "replies" else id_
        on_delivery = partial(self._on_delivery, id_, scripted.label, now / 1000)
        self._producer.produce(scripted.topic, scripted.value, key.encode(), timestamp=now, on_delivery=on_delivery)

    def _on_delivery(self, id_: str, label: str, timestamp: float, error: KafkaError | None, _: object) -> None:
        if error:
            raise KafkaException(error)
        self._sagas[id_].produced.append(ProducedRecord(label, timestamp, time.time()))
        self.produced_count += 1
        self._schedule_next(id_)
        self._active_sagas -= 1

    def _on_retry(self, id_: str) -> None:
        saga = self._sagas[id_]
        saga.retries += 1
        if saga.waits_for_retry:
            self._schedule_next(id_)
