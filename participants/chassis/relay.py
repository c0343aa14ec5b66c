"""Carries a service's records from Kafka to Celery."""

from contextlib import closing
from threading import Event

from confluent_kafka import KafkaException
from confluent_kafka import Message as Record
from sqlalchemy import Engine

from participants.chassis import faults, kafka
from participants.chassis.inbox import Inbox

_BATCH = 200


class Relay:
    def __init__(self, engine: Engine, address: str, inbox: Inbox, stopping: Event) -> None:
        self._engine = engine
        self._address = address
        self._inbox = inbox
        self._stopping = stopping

    def run(self) -> None:
        """Read until the service stops or goes down. The next run begins at the first record not queued."""
        if self._is_down():
            return
        # Kept on the relay, so that a forked child, which lacks its threads, never tries to free it.
        self._consumer = consumer = kafka.consumer(self._address, self._inbox.service.name)
        with closing(consumer):
            consumer.subscribe(self._inbox.topics)
            while not self._stopping.is_set():
                if (first := consumer.poll(0.5)) is None:
                    continue
                if self._is_down():
                    return
                for record in [first, *consumer.consume(_BATCH, timeout=0)]:
                    if error := record.error():
                        raise KafkaException(error)
                    self._pass_on(record)
                    # Only now may the record be committed: a crash before this reads it again.
                    consumer.store_offsets(record)

    def _pass_on(self, record: Record) -> None:
        headers = {name: _text(value) for name, value in dict(record.headers() or ()).items()}
        self._inbox.accept(_text(record.topic()), _text(record.key()), record.value() or b"", headers)

    def _is_down(self) -> bool:
        with self._engine.begin() as db:
            return faults.is_down(db, self._inbox.service.name)


def _text(value: bytes | str | None) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value or ""
