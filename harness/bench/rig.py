"""The servers of one run, and what every measure does with them."""

import re
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psycopg
from confluent_kafka import Producer

from harness.bench.traffic import DEFINITIONS, PARTITIONS, Message, Traffic
from harness.monitor import Monitor
from harness.servers import Kafka, Postgres, Process, Redis
from saga_monitor.domain.times import MILLISECOND

POSTGRES_SETTINGS = {"shared_buffers": "2GB", "max_wal_size": "8GB"}
STORED = "SELECT coalesce(sum(value), 0) FROM monitor_tally WHERE name = 'records'"

_POLL_SECONDS = 0.05
_LONGEST_SECONDS = 1800


class Rig:
    def __init__(self, stack: ExitStack) -> None:
        self.folder = Path(stack.enter_context(TemporaryDirectory(prefix="saga-bench-")))
        self.kafka = stack.enter_context(Kafka(quick_start=False))
        self.postgres = stack.enter_context(Postgres(POSTGRES_SETTINGS))
        self.redis = stack.enter_context(Redis())
        self._producer = Producer({"bootstrap.servers": self.kafka.address, "log_level": 0})
        self._numbers = count(1)

    def create_topics(self, traffic: Traffic) -> None:
        self.kafka.create_topics(*traffic.topics, partitions=PARTITIONS)

    def produce(self, messages: Iterable[Message]) -> int:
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
            if produced % 20_000 == 0:
                self._producer.flush(300)
        if self._producer.flush(300):
            raise RuntimeError("Kafka did not take every record")
        return produced

    @contextmanager
    def monitor(self, *, sqlite: bool = False) -> Iterator[Monitor]:
        """With an empty, migrated store."""
        stores = {} if sqlite else {"DATABASE_URL": self.postgres.create_database(), "REDIS_URL": self.redis.url}
        folder = self.folder / f"monitor-{next(self._numbers)}"
        with Monitor(folder, KAFKA=self.kafka.address, DEFINITIONS=DEFINITIONS, **stores) as monitor:
            monitor.run("migrate")
            yield monitor


def database_url(monitor: Monitor) -> str:
    return monitor.env["SAGA_MONITOR_DATABASE_URL"]


@contextmanager
def store_of(monitor: Monitor) -> Iterator[Any]:
    """A connection that takes plain SQL, to either kind of store."""
    if "SAGA_MONITOR_DATABASE_URL" in monitor.env:
        with psycopg.connect(database_url(monitor), autocommit=True) as connection:
            yield connection
    else:
        with closing(sqlite3.connect(monitor.folder / "data" / "monitor.sqlite3", timeout=60)) as file:
            yield file


def scalar(store: Any, sql: str) -> int:
    return int(store.execute(sql).fetchone()[0])


def rate_of(process: Process, store: Any, records: int, stored: str = STORED, finished: str | None = None) -> float:
    """Records a second, from the first that are stored to the last, so that no program's start-up counts."""
    before = scalar(store, stored)
    first: tuple[float, int] | None = None
    give_up = time.monotonic() + _LONGEST_SECONDS
    while True:
        done = scalar(store, stored) - before
        now = time.monotonic()
        if first and done >= records and (finished is None or scalar(store, finished) >= records):
            return (done - first[1]) / (now - first[0])
        if first is None and done:
            first = now, done
        if not process.running or now > give_up:
            raise RuntimeError(f"{process.command[:3]} stored {done} of {records} records:\n{process.output[-3000:]}")
        time.sleep(_POLL_SECONDS)


def peak_megabytes(process: Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) / 1024


def percentile(values: Sequence[float], fraction: float) -> float:
    return sorted(values)[min(int(fraction * len(values)), len(values) - 1)]
