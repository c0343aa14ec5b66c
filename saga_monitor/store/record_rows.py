"""Reads and writes stored records as plain rows, many at a time.

A record may have megabytes, so a count bounds no memory. A query that may return many records either *skims* them,
which leaves the content of large ones in the store for `whole` to read, or is cut to a budget of bytes first.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from saga_monitor.domain.record import Header, Record
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import well_formed
from saga_monitor.store import compression, sql
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.paging import in_chunks

_COLUMNS = (
    *("stream_id", "offset", "timestamp", "time", "key", "value", "headers"),
    *("stored_at", "saga_id", "letter_id", "outcome", "reason"),
)
_VALUE = _COLUMNS.index("value")
_STORED_COLUMNS = (*_COLUMNS, "value_length")
# The lengths of the values that are compressed. A shorter one would grow, and PostgreSQL compresses longer ones itself.
_COMPRESSED_LENGTHS = range(32, 16 << 10)

# A value is held both as bytes and decoded, which takes about this many times its length.
_DECODED_FACTOR = 4
# `footprint` in SQL. Neither database reads a value to tell its length.
_VALUE_LENGTH = "coalesce(value_length, length(value), 0)"
_FOOTPRINT = f'({_DECODED_FACTOR} * {_VALUE_LENGTH} + coalesce(length("key"), 0) + coalesce(length(headers), 0))'
BUDGET_BYTES = 16 << 20
"""The footprint of the records that one reader holds at a time. A single record may exceed it."""
# A record up to this footprint takes little more than its row, and is not worth a second query.
_SMALL_BYTES = 4096
_NOT_READ = b"(not read)"

_headers_decoder = msgspec.msgpack.Decoder(tuple[Header, ...])
_pack = msgspec.msgpack.Encoder().encode


class RecordRow(Struct, gc=False):
    """Holds a row of `models.StoredRecord`, with the record as Kafka gave it."""

    id: int
    record: Record
    stream_id: int
    imported: bool
    """Whether it came from a dump, and not from the cluster."""
    stored_at: Micros
    saga_id: int | None
    letter_id: int | None
    outcome: str
    reason: str
    unread_bytes: int = 0
    """The footprint of a record that was skimmed. Its `record` then has its position and times, and no content."""

    @property
    def is_skimmed(self) -> bool:
        return self.unread_bytes > 0


class Assignment(NamedTuple):
    """Says which saga or letter a stored record belongs to. The fields are columns, and `reason` is not escaped."""

    id: int
    saga_id: int | None
    letter_id: int | None
    outcome: str
    reason: str


def pack_headers(headers: tuple[Header, ...]) -> bytes | None:
    """Encode headers for the `headers` column. A name that is not valid Unicode is repaired."""
    try:
        return _pack(headers) if headers else None
    except UnicodeEncodeError:
        return _pack([(well_formed(name), value) for name, value in headers])


def unpack_headers(data: bytes | memoryview | None) -> tuple[Header, ...]:
    return _headers_decoder.decode(data) if data else ()


def new_row(
    record: Record,
    stream_id: int,
    stored_at: Micros,
    saga_id: int | None,
    letter_id: int | None = None,
    outcome: str = "matched",
    reason: str = "",
) -> sql.Row:
    """Build the row that `insert` takes for a record."""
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
    """Insert rows from `new_row`. Once the store has a dictionary, each value that it shortens is stored compressed."""
    dictionary = compression.latest_dictionary(compression.Kind.VALUES) if rows else None
    if dictionary is None:
        sql.insert(StoredRecord, _COLUMNS, rows)
        return
    stored: list[list[Any]] = [[*row, None] for row in rows]
    candidates = [row for row in stored if len(row[_VALUE] or b"") in _COMPRESSED_LENGTHS]
    frames = compression.compress(dictionary, [row[_VALUE] for row in candidates])
    for row, frame in zip(candidates, frames, strict=True):
        if len(frame) < (length := len(row[_VALUE])):
            row[_VALUE], row[-1] = frame, length
    sql.insert(StoredRecord, _STORED_COLUMNS, stored)


def reassign(assignments: Sequence[Assignment]) -> None:
    """Move stored records to other sagas or letters."""
    rows = [assignment._replace(reason=escape(assignment.reason)) for assignment in assignments]
    sql.update(StoredRecord, Assignment._fields, rows)


def move(moves: Sequence[tuple[int, int]]) -> None:
    """Move stored records to other sagas. Each move is a record's id and a saga's."""
    sql.update(StoredRecord, ("id", "saga_id"), moves)


def save_times(rows: Sequence[RecordRow]) -> None:
    sql.update(StoredRecord, ("id", "time"), [(row.id, row.record.time) for row in rows])


def link_to_letters(links: Sequence[tuple[int, int]]) -> None:
    """Mark stored records as attempts of dead letters. Each link is a record's id and a letter's."""
    sql.update(StoredRecord, ("id", "letter_id"), links)


def delete(ids: list[int]) -> None:
    sql.delete(StoredRecord, "id", ids)


def places_in_sagas(saga_ids: Collection[int]) -> list[tuple[int, int, int, int]]:
    """Return the id, the stream id, the offset and the saga id of each record of these sagas."""
    condition = f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL"
    return sql.select(StoredRecord, ("id", "stream_id", "offset", "saga_id"), condition, list(saga_ids))


def in_id_range(after: int, up_to: int, limit: int) -> list[RecordRow]:
    """Return the first records whose id is above `after` and at most `up_to`, as far as they fit the budget."""
    condition = "id > ? AND id <= ? ORDER BY id LIMIT ?"
    sizes = sql.select_expressions(StoredRecord, f"id, {_FOOTPRINT}", condition, after, up_to, limit)
    ids = fitting(sizes, BUDGET_BYTES)
    return where(condition, after, ids[-1], limit) if ids else []


def footprint(record: Record) -> int:
    """Estimate the memory that a record takes once it is decoded."""
    headers = sum(len(name) + len(data or b"") for name, data in record.headers)
    return _DECODED_FACTOR * len(record.value or b"") + len(record.key or b"") + headers


def skimmed(row: RecordRow) -> RecordRow:
    """Return a whole row without its content, unless it is small."""
    size = footprint(row.record)
    if size <= _SMALL_BYTES:
        return row
    return replace(row, record=replace(row.record, key=None, value=_NOT_READ, headers=()), unread_bytes=size)


def fitting(sizes: Iterable[tuple[int, int]], budget: int) -> list[int]:
    """Return the first ids whose sizes together fit a budget, and the very first in any case."""
    ids: list[int] = []
    for id_, size in sizes:
        budget -= size
        if ids and budget < 0:
            break
        ids.append(id_)
    return ids


def first_fitting(ids: Sequence[int], budgets: int = 1) -> list[int]:
    """Return the first of these records' ids, as far as the large ones among them fit the budget, or several."""
    large = {id_: size for id_, size in footprints(ids).items() if size > _SMALL_BYTES}
    return fitting(((id_, large.get(id_, 0)) for id_ in ids), budgets * BUDGET_BYTES)


def footprints(ids: Collection[int]) -> dict[int, int]:
    """Return the footprint of each of these records, by its id."""
    return dict(sql.select_expressions(StoredRecord, f"id, {_FOOTPRINT}", sql.among(StoredRecord, "id"), list(ids)))


def footprints_of_sagas(saga_ids: Collection[int]) -> dict[int, int]:
    """Return the memory that all the records of each saga would take, by its id. One with no record is left out."""
    condition = f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL GROUP BY saga_id"
    sizes = sql.select_expressions(StoredRecord, f"saga_id, sum({_FOOTPRINT})", condition, list(saga_ids))
    return {saga_id: int(size) for saga_id, size in sizes}


def footprints_of_letters(originals: Mapping[int, int | None]) -> dict[int, int]:
    """Return the memory that a retry of each letter takes. `originals` has its stored original's id, by its own."""
    of_letters = f"{sql.among(StoredRecord, 'letter_id')} AND letter_id IS NOT NULL GROUP BY letter_id"
    attempts = dict(sql.select_expressions(StoredRecord, f"letter_id, max({_FOOTPRINT})", of_letters, list(originals)))
    stored = footprints([id_ for id_ in originals.values() if id_])
    return {letter_id: attempts.get(letter_id, 0) + stored.get(id_ or 0, 0) for letter_id, id_ in originals.items()}


def skim_sagas(saga_ids: Collection[int]) -> list[RecordRow]:
    """Skim all the records of these sagas, in no particular order."""
    return skim(f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL", list(saga_ids))


def skim_earliest(saga_id: int, limit: int) -> list[RecordRow]:
    """Skim a saga's earliest records, oldest first."""
    return skim("saga_id = ? ORDER BY time LIMIT ?", saga_id, limit)


def skim_latest(saga_id: int, limit: int) -> list[RecordRow]:
    """Skim a saga's latest records, newest first."""
    return skim("saga_id = ? ORDER BY time DESC, id DESC LIMIT ?", saga_id, limit)


def skim_letters(letter_ids: Collection[int]) -> list[RecordRow]:
    """Skim the attempts of these dead letters, oldest first."""
    condition = f"{sql.among(StoredRecord, 'letter_id')} AND letter_id IS NOT NULL ORDER BY time, id"
    return skim(condition, list(letter_ids))


def skim_by_id(ids: Sequence[int]) -> list[RecordRow]:
    """Skim the records with these ids, in the order of `ids`."""
    rows = {row.id: row for row in skim(sql.among(StoredRecord, "id"), list(ids))} if ids else {}
    return [rows[id_] for id_ in ids if id_ in rows]


def skim(condition: str, *values: object) -> list[RecordRow]:
    """Return the records that meet a condition in SQL, with the content of no more large ones than fit the budget.

    The large records of one saga are either all read or all skimmed, so two copies of a record always look equal.
    """
    is_small = f"{_FOOTPRINT} <= {_SMALL_BYTES}"
    columns = [
        f'CASE WHEN {is_small} THEN "{name}" END' if name in ("key", "value", "headers") else f'"{name}"'
        for name in ("id", *_STORED_COLUMNS)
    ]
    selected = sql.select_expressions(StoredRecord, ", ".join([*columns, _FOOTPRINT]), condition, *values)
    rows = _record_rows(selected)
    unread: Counter[int | None] = Counter()
    for row, (*_, size) in zip(rows, selected, strict=True):
        if size > _SMALL_BYTES:
            row.record, row.unread_bytes = replace(row.record, value=_NOT_READ), size
            unread[row.saga_id] += size
    if not unread:
        return rows
    affordable = set()
    room = BUDGET_BYTES
    for saga_id, size in unread.items():
        if size <= room:
            affordable.add(saga_id)
            room -= size
    read = {row.id: row for row in whole([row for row in rows if row.is_skimmed and row.saga_id in affordable])}
    return [read.get(row.id, row) for row in rows]


def whole(rows: Iterable[RecordRow]) -> Iterator[RecordRow]:
    """Yield these rows with their content, in their order. One that has been removed since it was skimmed is left out.

    Memory stays bounded only if the caller keeps none of them.
    """
    for chunk in whole_chunks(rows):
        yield from chunk


def whole_chunks(rows: Iterable[RecordRow]) -> Iterator[list[RecordRow]]:
    """Do as `whole`, in lists that fit the budget."""
    chunk: list[RecordRow] = []
    size = 0
    for row in rows:
        if chunk and row.unread_bytes and size + row.unread_bytes > BUDGET_BYTES:
            yield _with_content(chunk)
            chunk, size = [], 0
        chunk.append(row)
        size += row.unread_bytes
    if chunk:
        yield _with_content(chunk)


def each_by_id(ids: Sequence[int]) -> Iterator[RecordRow]:
    """Yield the records with these ids in their order, however many and however large they are."""
    for chunk in in_chunks(ids):
        yield from whole(skim_by_id(chunk))


def _with_content(rows: list[RecordRow]) -> list[RecordRow]:
    ids = [row.id for row in rows if row.is_skimmed]
    if not ids:
        return rows
    columns = ("id", "key", "headers", "value", "value_length")
    selected = sql.select(StoredRecord, columns, sql.among(StoredRecord, "id"), ids)
    values = _own_values([row[-2:] for row in selected])
    contents = {id_: (key, value, headers) for (id_, key, headers, *_), value in zip(selected, values, strict=True)}
    read = []
    for row in rows:
        if not row.is_skimmed:
            read.append(row)
        elif row.id in contents:
            key, value, headers = contents[row.id]
            record = replace(row.record, key=key, value=value, headers=unpack_headers(headers))
            read.append(replace(row, record=record, unread_bytes=0))
    return read


def of_sagas_stored_at(saga_ids: Collection[int], time: Micros) -> list[RecordRow]:
    """Return the records that one unit of work has stored for these sagas."""
    condition = f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL AND stored_at = ?"
    return where(condition, list(saga_ids), time)


def by_id(ids: Sequence[int]) -> list[RecordRow]:
    """Return the records with these ids, in the order of `ids`. Choose the ids with a query on `StoredRecord`."""
    rows = {row.id: row for row in where(sql.among(StoredRecord, "id"), list(ids))}
    return [rows[id_] for id_ in ids if id_ in rows]


def where(condition: str, *values: object) -> list[RecordRow]:
    """Return the records that meet a condition in SQL. Outside `store`, use one of the named queries."""
    return _record_rows(sql.select(StoredRecord, ("id", *_STORED_COLUMNS), condition, *values))


def _record_rows(rows: list[Any]) -> list[RecordRow]:
    if not rows:
        return []
    stream_ids = list({row[1] for row in rows})
    stream_rows = sql.select(Stream, ("id", "topic", "partition", "source"), sql.among(Stream, "id"), stream_ids)
    streams = {id_: (unescape(topic), partition, source != CLUSTER) for id_, topic, partition, source in stream_rows}
    # Each row has its id before `_STORED_COLUMNS`.
    values = _own_values([(row[1 + _VALUE], row[len(_STORED_COLUMNS)]) for row in rows])
    return [_record_row(row, value, streams) for row, value in zip(rows, values, strict=True)]


def _own_values(stored: list[tuple[bytes | None, int | None]]) -> list[bytes | None]:
    """Return the values as Kafka gave them, from the columns `value` and `value_length`."""
    decompressed = iter(compression.decompress([value for value, length in stored if value and length]))
    return [next(decompressed) if value and length else value for value, length in stored]


def _record_row(row: Any, value: bytes | None, streams: dict[int, tuple[str, int, bool]]) -> RecordRow:
    id_, stream_id, offset, timestamp, time, key, _, headers = row[:8]
    stored_at, saga_id, letter_id, outcome, reason = row[8:13]
    topic, partition, imported = streams[stream_id]
    record = Record(topic, partition, offset, time, key, value, unpack_headers(headers), timestamp)
    return RecordRow(id_, record, stream_id, imported, stored_at, saga_id, letter_id, outcome, unescape(reason))
