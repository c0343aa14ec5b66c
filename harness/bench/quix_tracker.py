"""Tracks the same records and states on Quix Streams, with the monitor's own matching and fold.

Records go straight to PostgreSQL by COPY. Their signals are regrouped by saga and folded in Quix's state, and each
checkpoint writes the sagas that changed. It keeps no dead letters, search terms, counters or rollups, and delivers at
least once.
"""

import sys
import time
from pathlib import Path
from typing import Any

import msgspec
import psycopg
from quixstreams import Application
from quixstreams.sinks import BatchingSink

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.summary import SignalTimes, Summary, record_signal
from saga_monitor.domain.verdict import judge

kafka, database_url, definitions, state_dir, group = sys.argv[1:]
catalog = Catalog(load_definitions(Path(definitions)))
database = psycopg.connect(database_url, autocommit=True)


class CheckpointSink(BatchingSink):  # type: ignore[misc]
    """A sink that stores in one transaction for each checkpoint, and not in one for each partition."""

    def __init__(self) -> None:
        super().__init__()
        self.items: list[Any] = []

    def write(self, batch: Any) -> None:
        self.items += [(batch.topic, batch.partition, item) for item in batch]

    def flush(self) -> None:
        super().flush()
        items, self.items = self.items, []
        if items:
            with database.transaction(), database.cursor() as cursor:
                self.store(cursor, items)

    def store(self, cursor: psycopg.Cursor[Any], items: list[Any]) -> None:
        raise NotImplementedError


class RecordSink(CheckpointSink):
    """Stores every record."""

    def store(self, cursor: psycopg.Cursor[Any], items: list[Any]) -> None:
        with cursor.copy("COPY quix_record FROM STDIN (FORMAT BINARY)") as copy:
            copy.set_types(["text", "int4", "int8", "int8", "text", "bytea", "bytea", "bytea"])
            for topic, partition, item in items:
                saga = item.value["saga"]
                value = item.value["raw"]
                headers = msgspec.msgpack.encode(item.headers) if item.headers else None
                copy.write_row((topic, partition, item.offset, item.timestamp, saga, item.key, value, headers))
        cursor.execute("UPDATE quix_progress SET stored = stored + %s", [len(items)])


class SagaSink(CheckpointSink):
    """Stores the latest state of each saga that changed."""

    def store(self, cursor: psycopg.Cursor[Any], items: list[Any]) -> None:
        rows = []
        for saga, signals in {item.value["saga"]: item.value["signals"] for _, _, item in items}.items():
            summary = Summary({slot: SignalTimes(*times) for slot, times in signals.items()})
            if verdict := judge(catalog.definitions[saga.partition("/")[0]], summary, time.time_ns() // 1000):
                rows.append([saga, verdict.state, verdict.started_at, verdict.deadline, verdict.shape.steps])
        cursor.execute(
            "INSERT INTO quix_saga SELECT r->>0, r->>1, (r->>2)::int8, (r->>3)::int8, r->4 "
            "FROM jsonb_array_elements(%s::jsonb) r ON CONFLICT (saga) DO UPDATE SET "
            "state = excluded.state, started_at = excluded.started_at, due_at = excluded.due_at, "
            "steps = excluded.steps",
            [msgspec.json.encode(rows).decode()],
        )
        cursor.execute("UPDATE quix_progress SET folded = folded + %s", [len(items)])


def matcher(topic: str) -> Any:
    """Return the function that matches one topic's records to their sagas and signals."""

    def match(value: bytes, key: bytes, timestamp: int, headers: Any) -> dict[str, Any]:
        record = Record(topic, 0, 0, timestamp * 1000, key, value, tuple(headers or ()))
        event = catalog.read(record).events[0]
        slots = [route.slot for route in event.routes if route.signal != "also"]
        saga = f"{event.definition.name}/{event.saga_id}"
        return {"saga": saga, "raw": value, "slots": slots, "times": [event.time, record.time]}

    return match


def fold(event: dict[str, Any], state: Any) -> dict[str, Any]:
    """Add an event to its saga's signals in Quix's state, and return them all."""
    signals = {slot: SignalTimes(*times) for slot, times in state.get("signals", {}).items()}
    for slot in event["slots"]:
        record_signal(signals, slot, *event["times"])
    serialisable = msgspec.to_builtins(signals)
    state.set("signals", serialisable)
    return {"saga": event["saga"], "signals": serialisable}


application = Application(
    kafka,
    consumer_group=group,
    auto_offset_reset="earliest",
    state_dir=state_dir,
    commit_interval=1.0,
    consumer_poll_timeout=0.05,
    consumer_extra_config={"fetch.queue.backoff.ms": 10},
)
# Each topic on its own: joining them with `concat` has Quix align them in time, which this fold does not need and
# which made the tracker many times slower.
by_saga = application.topic(f"by-saga-{group}")
record_sink = RecordSink()
for name in sorted(catalog.topics):
    source = application.dataframe(application.topic(name, value_deserializer="bytes"))
    matched = source.apply(matcher(name), metadata=True)
    matched.sink(record_sink)
    signals_only = matched.apply(lambda event: {part: event[part] for part in ("saga", "slots", "times")})
    signals_only.to_topic(by_saga, key=lambda event: event["saga"])
application.dataframe(by_saga).apply(fold, stateful=True).sink(SagaSink())
application.run()
