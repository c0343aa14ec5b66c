"""Carries a service's records from Kafka to Celery."""

import logging
import time
from collections.abc import Iterable
from contextlib import closing
from threading import Event

from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka import Message as Record
from sqlalchemy import Engine

from participants.chassis import faults, kafka
from participants.chassis.faults import Kind
from participants.chassis.inbox import Inbox

_BATCH = 200

# Seconds between tries at a poison record. Its partition moves again this soon after the fix.
_POISON_BACKOFF = 2

_logger = logging.getLogger("participants")


class Relay:
    def __init__(self, engine: Engine, address: str, inbox: Inbox, stopping: Event) -> None:
        self._engine = engine
        self._address = address
        self._inbox = inbox
        self._stopping = stopping

    def run(self) -> None:
        """Read until the service stops or goes down. The next run begins at the first record not queued."""
        if Kind.DOWN in self._faults():
            return
        # Kept on the relay, so that a forked child, which lacks its threads, never tries to free it.
        self._consumer = consumer = kafka.consumer(self._address, self._inbox.service.name)
        paused = _PausedPartitions(consumer)
        with closing(consumer):
            consumer.subscribe(self._inbox.topics)
            while not self._stopping.is_set():
                paused.resume_those_due()
                if (first := consumer.poll(0.5)) is None:
                    continue
                kinds = self._faults()
                if Kind.DOWN in kinds:
                    return
                batch = [first, *consumer.consume(_BATCH, timeout=0)]
                self._take(batch, paused, may_be_poison=Kind.POISON_RECORD in kinds)

    def _take(self, batch: Iterable[Record], paused: "_PausedPartitions", *, may_be_poison: bool) -> None:
        for record in batch:
            if error := record.error():
                raise KafkaException(error)
            position = TopicPartition(_text(record.topic()), record.partition() or 0, record.offset() or 0)
            if position in paused:
                continue  # It is behind a poison record, and will be fetched again.
            if may_be_poison and self._fails_on(position):
                paused.pause_at(position)
                continue
            self._pass_on(record)
            # Only now may the record be committed: a crash before this reads it again.
            self._consumer.store_offsets(record)

    def _pass_on(self, record: Record) -> None:
        headers = {name: _text(value) for name, value in dict(record.headers() or ()).items()}
        self._inbox.accept(_text(record.topic()), _text(record.key()), record.value() or b"", headers)

    def _faults(self) -> set[Kind]:
        with self._engine.begin() as db:
            return faults.kinds_on(db, self._inbox.service.name)

    def _fails_on(self, position: TopicPartition) -> bool:
        if position.topic not in self._inbox.step_topics:
            return False
        record = (self._inbox.service.name, position.topic, position.partition, position.offset)
        with self._engine.begin() as db:
            is_poison = faults.is_poison(db, *record)
        if is_poison:
            _logger.error("%s fails on the record at %s, partition %d, offset %d, and will try it again", *record)
        return is_poison


class _PausedPartitions:
    """The partitions that wait for another try at their first record. The consumer goes on with the rest."""

    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        self._resume_at: dict[tuple[str, int], float] = {}

    def __contains__(self, position: TopicPartition) -> bool:
        return (position.topic, position.partition) in self._resume_at

    def pause_at(self, position: TopicPartition) -> None:
        """Stop reading a partition for a while, and go back so that this record comes first afterwards."""
        self._consumer.pause([position])
        self._consumer.seek(position)
        self._resume_at[position.topic, position.partition] = time.monotonic() + _POISON_BACKOFF

    def resume_those_due(self) -> None:
        for partition, due in list(self._resume_at.items()):
            if due <= time.monotonic():
                self._consumer.resume([TopicPartition(*partition)])
                del self._resume_at[partition]


def _text(value: bytes | str | None) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value or ""
