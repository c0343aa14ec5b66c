"""Records as plain rows, read and written many at a time."""

from collections.abc import Collection, Sequence
from typing import Any

import msgspec
from msgspec import Struct

from saga_monitor.domain.record import Header, Record
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import well_formed
from saga_monitor.store import sql
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.models.records import CLUSTER

_COLUMNS = (
    *("stream_id", "offset", "timestamp", "time", "key", "value", "headers"),
    *("stored_at", "saga_id", "letter_id", "outcome", "reason"),
)
_headers = msgspec.msgpack.Decoder(tuple[Header, ...])
_pack = msgspec.msgpack.Encoder().encode


class RecordRow(Struct, gc=False):
    id: int
    record: Record
    stream_id: int
    imported: bool
    stored_at: Micros
    saga_id: int | None
    letter_id: int | None
    outcome: str
    reason: str


def pack_headers(headers: tuple[Header, ...]) -> bytes | None:
    try:
        return _pack(headers) if headers else None
    except UnicodeEncodeError:
        return _pack([(well_formed(name), value) for name, value in headers])


def unpack_headers(data: bytes | memoryview | None) -> tuple[Header, ...]:
    return _headers.decode(data) if data else ()


def new_row(
    record: Record,
    stream_id: int,
    stored_at: Micros,
    saga_id: int | None,
    letter_id: int | None = None,
    outcome: str = "matched",
    reason: str = "",
) -> sql.Row:
    return (
        stream_id,
        record.offset,
        record.timestamp,
        record.time,
        record.key,
        record.value,
        pack_headers(record.headers) if record.headers else None,
        stored_at,
        saga_id,
        letter_id,
        outcome,
        reason and escape(reason),
    )


def insert(rows: Sequence[sql.Row]) -> None:
    sql.insert(StoredRecord, _COLUMNS, rows)


def of_sagas(saga_ids: Collection[int]) -> list[RecordRow]:
    return where(f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL", list(saga_ids))


def first_of_saga(saga_id: int, limit: int) -> list[RecordRow]:
    """Return a saga's earliest records, oldest first."""
    return where("saga_id = ? ORDER BY time LIMIT ?", saga_id, limit)


def latest_of_saga(saga_id: int, limit: int) -> list[RecordRow]:
    """Return a saga's latest records, newest first."""
    return where("saga_id = ? ORDER BY time DESC, id DESC LIMIT ?", saga_id, limit)


def of_letters(letter_ids: Collection[int]) -> list[RecordRow]:
    """Their attempts, oldest first."""
    condition = f"{sql.among(StoredRecord, 'letter_id')} AND letter_id IS NOT NULL ORDER BY time, id"
    return where(condition, list(letter_ids))


def by_id(ids: Sequence[int]) -> list[RecordRow]:
    """In the order of `ids`. Choose those with a query on `StoredRecord`."""
    found = {row.id: row for row in where(sql.among(StoredRecord, "id"), list(ids))}
    return [found[id_] for id_ in ids if id_ in found]


def where(condition: str, *values: object) -> list[RecordRow]:
    found = sql.select(StoredRecord, ("id", *_COLUMNS), condition, *values)
    if not found:
        return []
    columns = ("id", "topic", "partition", "source")
    streams = {row[0]: row for row in sql.select(Stream, columns, sql.among(Stream, "id"), [*{r[1] for r in found}])}
    return [_row(values, streams[values[1]]) for values in found]


def _row(values: Any, stream: Any) -> RecordRow:
    id_, stream_id, offset, timestamp, time, key, value, headers, stored_at, saga_id, letter_id, outcome, why = values
    record = Record(unescape(stream[1]), stream[2], offset, time, key, value, unpack_headers(headers), timestamp)
    return RecordRow(
        id_, record, stream_id, stream[3] != CLUSTER, stored_at, saga_id, letter_id, outcome, unescape(why)
    )
