"""Sagas as plain rows, read and written many at a time."""

from collections.abc import Collection, Sequence
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.summary import Signals, Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.store import sql
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import Saga, Tombstone
from saga_monitor.store.models.sagas import NO_SIGNAL


class Bookkeeping(Struct, array_like=True, gc=False):
    """What was done on a saga's account, which no fold can tell. New fields go last, with a default."""

    counted: set[str] = set()
    """The counters that have counted it."""
    terms: set[str] = set()
    """Search terms that are stored already."""
    inherited: Signals = {}
    """The signals of its records that retention removed."""


class SagaRow(Struct, gc=False):
    """The columns of `models.Saga`."""

    id: int
    type: str
    external_id: str
    stored_at: Micros
    started_at: Micros = 0
    progress_at: Micros = 0
    moved_at: Micros = 0
    judged_at: Micros = 0
    due_at: Micros | None = None
    expires_from: Micros | None = None
    resolved_at: Micros | None = None
    stuck_from: Micros | None = None
    version: int = 0
    """Zero for a row that is not in the table yet."""
    records: int = 0
    dead_letters: int = 0
    stuck: bool = False
    state: str = NO_SIGNAL
    at_steps: str = ""
    findings: str = ""
    summary: bytes = b""
    bookkeeping: bytes = b""


_COLUMNS = SagaRow.__struct_fields__
_LOCK = "FOR UPDATE"
_summaries = msgspec.msgpack.Decoder(Summary)
_bookkeeping_decoder = msgspec.msgpack.Decoder(Bookkeeping)
pack = msgspec.msgpack.Encoder().encode


def unpack_summary(data: bytes | memoryview) -> Summary:
    return _summaries.decode(data) if data else Summary()


def unpack_bookkeeping(data: bytes | memoryview) -> Bookkeeping:
    return _bookkeeping_decoder.decode(data) if data else Bookkeeping()


def lock_by_key(keys: Collection[SagaKey]) -> dict[SagaKey, SagaRow]:
    if not keys:
        return {}
    where = f"{sql.among(Saga, 'external_id')} ORDER BY id"
    rows = _rows(sql.select(Saga, _COLUMNS, where, [escape(saga_id) for _, saga_id in keys], lock=_LOCK))
    return {key: row for row in rows if (key := (row.type, row.external_id)) in keys}


def lock_by_id(ids: Collection[int], *, skip_locked: bool = False) -> list[SagaRow]:
    lock = f"{_LOCK} SKIP LOCKED" if skip_locked else _LOCK
    return _rows(sql.select(Saga, _COLUMNS, f"{sql.among(Saga, 'id')} ORDER BY id", list(ids), lock=lock))


def lock_due(saga_type: str, watermark: Micros, limit: int) -> list[SagaRow]:
    where = "type = ? AND due_at <= ? ORDER BY due_at LIMIT ?"
    return _rows(sql.select(Saga, _COLUMNS, where, saga_type, watermark, limit, lock=f"{_LOCK} SKIP LOCKED"))


def lock_or_create(keys: Collection[SagaKey], now: Micros) -> dict[SagaKey, SagaRow]:
    """Where another writer begins one of the same sagas, `save` raises `IntegrityError`."""
    rows = lock_by_key(keys)
    missing = [key for key in keys if key not in rows]
    for key, new_id in zip(missing, sql.new_ids(Saga, len(missing)), strict=True):
        rows[key] = SagaRow(new_id, *key, now)
    if missing and sql.exists(Tombstone):
        _revive({tombstone_digest(key): rows[key] for key in missing})
    return rows


def reserve(keys: Collection[SagaKey], now: Micros) -> None:
    """Make rows for these sagas, so that writers who would race to begin them queue for their locks."""
    known = lock_by_key(keys)
    rows = lock_or_create([key for key in keys if key not in known], now).values()
    blanks = [Saga(**{name: getattr(row, name) for name in _COLUMNS} | {"version": 1}) for row in rows]
    blanks.sort(key=lambda saga: (saga.external_id, saga.type))
    Saga.objects.bulk_create(blanks, ignore_conflicts=True, batch_size=500)


def save(rows: Sequence[SagaRow]) -> None:
    new, changed = [], []
    for row in rows:
        row.version += 1
        values = astuple(row)
        if row.version == 1:
            new.append((*values[:2], escape(row.external_id), *values[3:]))
        else:
            changed.append((row.id, *values[3:]))
    sql.update(Saga, ("id", *_COLUMNS[3:]), changed)
    new.sort(key=lambda values: (values[2], values[1]))
    sql.insert(Saga, _COLUMNS, new)


def tombstone_digest(key: SagaKey) -> str:
    return fingerprint(*key)


def _revive(by_digest: dict[str, SagaRow]) -> None:
    columns = ("digest", "resolved_at", "bookkeeping")
    for digest, resolved_at, bookkeeping in sql.select(
        Tombstone, columns, sql.among(Tombstone, "digest"), [*by_digest]
    ):
        row = by_digest[digest]
        row.resolved_at, row.bookkeeping = resolved_at, bookkeeping
        row.summary = pack(Summary(unpack_bookkeeping(bookkeeping).inherited))


def _rows(found: list[Any]) -> list[SagaRow]:
    rows = [SagaRow(*values) for values in found]
    for row in rows:
        row.external_id, row.stuck = unescape(row.external_id), bool(row.stuck)
    return rows
