"""Plays the sagas' scripts on Kafka, answers retries, and keeps books of when Kafka took each record."""

import heapq
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from harness.chaos.actors import QUIET, Actor
from harness.chaos.scripts import PARTITIONS, Move, saga_id, script
from saga_monitor.domain.frameworks import ACTION_HEADER


class Said(NamedTuple):
    say: str
    timestamp: float
    taken_at: float
    """Kafka had it by then, at the latest."""


@dataclass
class _Saga:
    moves: list[Move]
    said: list[Said] = field(default_factory=list)
    retries: int = 0
    waits_for_retry: bool = False


def patient_producer(address: str) -> Producer:
    """It outlasts any outage, and writes each record once."""
    settings = {"enable.idempotence": True, "message.timeout.ms": 0, "reconnect.backoff.max.ms": 500}
    return Producer({"bootstrap.servers": address, "logger": QUIET, **settings})


class Services(Actor):
    def __init__(self, address: str, seed: int, rate: float) -> None:
        super().__init__()
        self.starting = True
        """Whether new sagas begin."""
        self.begun = self.said = 0
        self._seed, self._rate, self._since = seed, rate, time.monotonic()
        self._sagas: dict[str, _Saga] = {}
        self._agenda: list[tuple[float, str]] = []
        self._moving = 0
        self._producer = patient_producer(address)
        settings = {"group.id": "services", "enable.auto.commit": False, "auto.offset.reset": "error"}
        self._inbox = Consumer(
            {"bootstrap.servers": address, "logger": QUIET, "reconnect.backoff.max.ms": 500, **settings}
        )
        self._inbox.assign(
            [TopicPartition(topic, number, 0) for topic in ("commands", "undoings") for number in range(PARTITIONS)]
        )

    def __exit__(self, *_: object) -> None:
        try:
            super().__exit__()
        finally:
            self._inbox.close()

    @property
    def idle(self) -> bool:
        """Every saga has said its all, or waits for a retry."""
        return not self._moving

    @property
    def books(self) -> dict[str, list[Said]]:
        return {id_: list(saga.said) for id_, saga in self._sagas.items()}

    def turn(self) -> None:
        while self.starting and self.begun < (time.monotonic() - self._since) * self._rate:
            self._sagas[saga_id(self.begun)] = _Saga(script(self._seed, self.begun))
            self._plan(saga_id(self.begun))
            self.begun += 1
        while self._agenda and self._agenda[0][0] <= time.monotonic():
            self._say(heapq.heappop(self._agenda)[1])
        self._producer.poll(0)
        message: Any
        for message in self._inbox.consume(1000, 0.02):
            if not message.error() and ACTION_HEADER in dict(message.headers() or ()):
                self._hear_retry(message.key().decode())

    def _plan(self, id_: str) -> None:
        saga = self._sagas[id_]
        if len(saga.said) < len(saga.moves):
            move = saga.moves[len(saga.said)]
            saga.waits_for_retry = move.retries > saga.retries
            if not saga.waits_for_retry:
                self._moving += 1
                heapq.heappush(self._agenda, (time.monotonic() + move.pause, id_))

    def _say(self, id_: str) -> None:
        saga = self._sagas[id_]
        move, now = saga.moves[len(saga.said)], int(time.time() * 1000)
        # A key for each kind of reply spreads one saga over the partitions, and so over the ingest processes.
        key = f"{id_}/{move.say}" if move.topic == "replies" else id_
        taken = partial(self._taken, id_, move.say, now / 1000)
        self._producer.produce(move.topic, move.value, key.encode(), timestamp=now, on_delivery=taken)

    def _taken(self, id_: str, say: str, timestamp: float, error: KafkaError | None, _: object) -> None:
        if error:
            raise KafkaException(error)
        self._sagas[id_].said.append(Said(say, timestamp, time.time()))
        self.said += 1
        self._plan(id_)
        self._moving -= 1

    def _hear_retry(self, id_: str) -> None:
        saga = self._sagas[id_]
        saga.retries += 1
        if saga.waits_for_retry:
            self._plan(id_)
