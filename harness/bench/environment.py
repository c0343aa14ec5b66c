"""Starts the servers of one benchmark run, and has the helpers that every measurement uses on them."""

import itertools
import shutil
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psycopg
from confluent_kafka import Producer

from harness.bench.traffic import DEFINITION_FILES, PARTITIONS, Message, Traffic
from harness.monitor import Monitor
from harness.servers import Kafka, Postgres, Process, Redis, wait_until
from saga_monitor.domain.times import MILLISECOND

POSTGRES_SETTINGS = {"shared_buffers": "2GB", "max_wal_size": "8GB"}
STORED_RECORDS = "SELECT coalesce(sum(value), 0) FROM monitor_tally WHERE name = 'records'"

_POLL_SECONDS = 0.05
_TIMEOUT_SECONDS = 1800
# This stays below the size of the producer's queue.
_FLUSH_EVERY = 20_000
_FLUSH_SECONDS = 300


class Environment:
    """Kafka, PostgreSQL, Redis and a temporary folder, which last until `stack` is closed."""

    def __init__(self, stack: ExitStack) -> None:
        self.folder = Path(stack.enter_context(TemporaryDirectory(prefix="saga-bench-")))
        self.definitions = self.folder / "definitions"
        self.definitions.mkdir()
        for file in DEFINITION_FILES:
            shutil.copy(file, self.definitions)
        self.kafka = stack.enter_context(Kafka(quick_start=False))
        self.postgres = stack.enter_context(Postgres(POSTGRES_SETTINGS))
        self.redis = stack.enter_context(Redis())
        self._producer = Producer({"bootstrap.servers": self.kafka.address, "log_level": 0})
        self._numbers = itertools.count(1)

    def create_topics(self, traffic: Traffic) -> None:
        self.kafka.create_topics(*traffic.topics, partitions=PARTITIONS)

    def produce(self, messages: Iterable[Message]) -> int:
        """Write the messages to Kafka, and return their number."""
        produced = 0
        for produced, message in enumerate(messages, 1):
            headers: Any = list(message.headers)
            self._producer.produce(
                message.topic,
                message.value,
                message.key,
                message.partition,
                timestamp=message.time // MILLISECOND,
                headers=headers,
            )
            if produced % _FLUSH_EVERY == 0:
                self._producer.flush(_FLUSH_SECONDS)
        if self._producer.flush(_FLUSH_SECONDS):
            raise RuntimeError("Kafka did not take every record")
        return produced

    @contextmanager
    def monitor(self, *, sqlite: bool = False, definitions: Path | None = None, **settings: str) -> Iterator[Monitor]:
        """Yield a monitor that has an empty, migrated store and no process yet. `settings` are as for `Monitor`."""
        stores = {} if sqlite else {"DATABASE_URL": self.postgres.create_database(), "REDIS_URL": self.redis.url}
        folder = self.folder / f"monitor-{next(self._numbers)}"
        with Monitor(
            folder, KAFKA=self.kafka.address, DEFINITIONS=definitions or self.definitions, **stores, **settings
        ) as monitor:
            monitor.run("migrate")
            yield monitor


def database_url(monitor: Monitor) -> str:
    return monitor.env["SAGA_MONITOR_DATABASE_URL"]


@contextmanager
def store_of(monitor: Monitor) -> Iterator[Any]:
    """Yield a connection to the monitor's store that takes plain SQL, on PostgreSQL or on SQLite."""
    if "SAGA_MONITOR_DATABASE_URL" in monitor.env:
        with psycopg.connect(database_url(monitor), autocommit=True) as connection:
            yield connection
    else:
        with closing(sqlite3.connect(monitor.folder / "data" / "monitor.sqlite3", timeout=60)) as file:
            yield file


def scalar(store: Any, sql: str) -> int:
    return int(store.execute(sql).fetchone()[0])


def wait_until_below(store: Any, sql: str, limit: int, what: str, **options: Any) -> int:
    """Poll a query until its count is below `limit`, and return that count. `options` are those of `wait_until`."""
    count = limit

    def is_below() -> bool:
        nonlocal count
        count = scalar(store, sql)
        return count < limit

    wait_until(is_below, what, **options)
    return count


def measure_rate(
    process: Process, store: Any, records: int, stored: str = STORED_RECORDS, finished: str | None = None
) -> float:
    """Wait until the process has stored `records` more records, and return records a second.

    The time runs from the first stored records to the last, so that no program's start-up counts. `stored` is a query
    for the count so far. `finished` is a second count that must reach `records` too.
    """
    before = scalar(store, stored)
    first: tuple[float, int] | None = None
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while True:
        done = scalar(store, stored) - before
        now = time.monotonic()
        if first and done >= records and (finished is None or scalar(store, finished) >= records):
            first_time, first_done = first
            return (done - first_done) / (now - first_time)
        if first is None and done:
            first = now, done
        if not process.running or now > deadline:
            raise RuntimeError(f"{process.command[:3]} stored {done} of {records} records:\n{process.output[-3000:]}")
        time.sleep(_POLL_SECONDS)


def percentile(values: Sequence[float], fraction: float) -> float:
    return sorted(values)[min(int(fraction * len(values)), len(values) - 1)]
