"""Reads, locks and writes sagas as plain rows, many at a time."""

from collections.abc import Callable, Collection, Sequence
from operator import attrgetter
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from saga_monitor.domain.arrivals import Arrival
from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.spellings import in_capitals
from saga_monitor.domain.stuck_periods import Period
from saga_monitor.domain.summary import Signals, Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.store import compression, installation_rows, sql, tombstone_rows
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import Finding, Saga, SearchTerm, StoredRecord, StuckPeriod
from saga_monitor.store.models.sagas import NO_SIGNAL


class Bookkeeping(Struct, array_like=True, gc=False):
    """Remembers what was done for a saga, which no fold of its records can tell.

    It is stored as a MessagePack array, so a new field goes last, with a default.
    """

    counted: set[str] = set()
    """The counters that have counted it."""
    terms: set[int | str] = set()
    """The digests of search terms that are stored already. A text is from an earlier release, and is not used."""
    inherited: Signals = {}
    """The signals of its records that retention removed."""
    former_ids: set[str] = set()
    """The other ids under which the audit log may know it: those of the rows that it took over, or an old spelling."""
    former_rows: set[int] = set()
    """The rows that it took over."""
    heirs: set[int] = set()
    """The rows to which a rebuild has moved its records. Two are enough to tell that it is being parted."""
    last_record: Micros = 0
    """For a run, the latest Kafka time among its records."""
    last_opening: Micros = 0
    """For a run, the latest Kafka time among its records that could have begun one."""
    carried: Signals = {}
    """The signals of its records on topics that its version of the definition no longer reads."""
    ended_under: int = 0
    """The version under which it had ended, if it has moved on since or was removed by retention."""
    unassigned: set[int] = set()
    """The ids of some records that a rebuild took from it and gave to no saga. A later rebuild may find theirs."""
    resolved_as: str = ""
    """The `Resolution` that the operator gave. It counts only while the saga is resolved."""
    stuck_periods: list[Period] = []
    error_digest: str = ""
    """Of the text of which its row's `error` is the masked form."""
    first_version: int = 0
    """The version of its definition under which it was first stored. Zero stands for the first."""
    arrivals: dict[Micros, Arrival] = {}
    """The `Arrivals` of its records that reached Kafka well after their timestamps."""


class SagaRow(Struct, gc=False):
    """Holds the columns of `models.Saga`, which explains each."""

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
    definition_version: int = 0
    stuck: bool = False
    state: str = NO_SIGNAL
    at_steps: str = ""
    findings: str = ""
    summary: bytes = b""
    bookkeeping: bytes = b""
    amount: str | None = None
    currency: str | None = None
    dimensions: str | None = None
    failed_step: str | None = None
    failure_kind: str | None = None
    error: str | None = None
    error_group: str | None = None
    folded_id: str | None = None
    series_id: int | None = None
    run_ordinal: int | None = None
    run_start: Micros | None = None
    run_end: Micros | None = None
    outcome: str | None = None
    resolved_as: str | None = None

    @property
    def key(self) -> SagaKey:
        """Its type and its folded id."""
        return self.type, self.folded_id or self.external_id


_COLUMNS = SagaRow.__struct_fields__
_LOCK = "FOR UPDATE"
# Most sagas have nothing in the columns from `folded_id` on, and are written without them.
_USUAL = _COLUMNS.index("folded_id")
_FIRST_CHANGING = _COLUMNS.index("stored_at")
_key = attrgetter("key")
_summary_decoder = msgspec.msgpack.Decoder(Summary)
_bookkeeping_decoder = msgspec.msgpack.Decoder(Bookkeeping)
pack = msgspec.msgpack.Encoder().encode


def unpack_summary(data: bytes | memoryview) -> Summary:
    if compression.is_frame(data):
        [data] = compression.decompress([bytes(data)])
    return _summary_decoder.decode(data) if data else Summary()


def unpack_bookkeeping(data: bytes | memoryview) -> Bookkeeping:
    return _bookkeeping_decoder.decode(data) if data else Bookkeeping()


def lock_by_key(keys: Collection[SagaKey]) -> dict[SagaKey, SagaRow]:
    """Lock and return those of these sagas that exist, by their folded keys. It finds no runs."""
    if not keys:
        return {}
    where = f"{sql.among(Saga, 'external_id', 'COALESCE(folded_id, external_id)')} AND series_id IS NULL ORDER BY id"
    external_ids = [escape(external_id) for _, external_id in keys]
    rows = _saga_rows(sql.select(Saga, _COLUMNS, where, external_ids, lock=_LOCK))
    # The query goes by the external id alone, which a saga of another type may share.
    return {key: row for row in rows if (key := row.key) in keys}


def lock_by_id(ids: Collection[int], *, skip_locked: bool = False) -> list[SagaRow]:
    """Lock and return these sagas, in the order of their ids. `skip_locked` leaves out those that others hold."""
    lock = f"{_LOCK} SKIP LOCKED" if skip_locked else _LOCK
    return _saga_rows(sql.select(Saga, _COLUMNS, f"{sql.among(Saga, 'id')} ORDER BY id", list(ids), lock=lock))


def by_id(ids: Collection[int]) -> list[SagaRow]:
    """Return these sagas, in the order of their ids. It takes no lock, so they must not be saved."""
    return _saga_rows(sql.select(Saga, _COLUMNS, f"{sql.among(Saga, 'id')} ORDER BY id", list(ids)))


def lock_where(condition: str, *values: object) -> list[SagaRow]:
    """Lock and return the sagas that meet a condition in SQL. Outside `store`, use one of the named queries."""
    return _saga_rows(sql.select(Saga, _COLUMNS, condition, *values, lock=_LOCK))


def new_ids(count: int) -> Sequence[int]:
    """Allocate ids for rows that this transaction may insert."""
    return sql.new_ids(Saga, count)


def earliest_due(saga_types: Collection[str]) -> dict[str, Micros]:
    """Return when the first saga of each type is due to be judged again, where one is. It takes no lock."""
    return sql.least_of_each(Saga, "due_at", "type", list(saga_types))


def lock_due(saga_type: str, watermark: Micros, limit: int) -> list[SagaRow]:
    """Lock and return the sagas that are due to be judged again, earliest first, skipping those that others hold."""
    where = "type = ? AND due_at <= ? ORDER BY due_at LIMIT ?"
    return _saga_rows(sql.select(Saga, _COLUMNS, where, saga_type, watermark, limit, lock=f"{_LOCK} SKIP LOCKED"))


def lock_or_create(keys: Collection[SagaKey], now: Micros) -> dict[SagaKey, SagaRow]:
    """Lock these sagas, and make unsaved rows for those that do not exist.

    Where another writer creates one of the same sagas first, `save` raises `IntegrityError`.
    """
    rows = lock_by_key(keys)
    missing = [key for key in keys if key not in rows]
    for key, new_id in zip(missing, new_ids(len(missing)), strict=True):
        rows[key] = SagaRow(new_id, *key, now)
    restore_from_tombstones([rows[key] for key in missing])
    return rows


def reserve(keys: Collection[SagaKey], now: Micros) -> None:
    """Insert empty rows for these sagas, so that writers queue for their locks instead of racing to create them."""
    existing = lock_by_key(keys)
    rows = lock_or_create([key for key in keys if key not in existing], now).values()
    placeholders = [Saga(**{name: getattr(row, name) for name in _COLUMNS} | {"version": 1}) for row in rows]
    placeholders.sort(key=lambda saga: (saga.type, saga.external_id))
    Saga.objects.bulk_create(placeholders, ignore_conflicts=True, batch_size=500)


def save(rows: Sequence[SagaRow]) -> None:
    """Insert the new rows, update the others, and raise the version of each."""
    _compress_summaries(rows)
    new = []
    changed = []
    are_usual = True
    for row in rows:
        row.version += 1
        if row.error or row.dimensions:
            row = _with_texts(row, escape)
        if row.version == 1:
            new.append(row)
        else:
            changed.append(row)
        if row.folded_id or row.series_id or row.outcome is not None:
            are_usual = False
    # Every writer inserts in the same order, so two of them cannot deadlock on the unique index.
    new.sort(key=_key)
    if not are_usual:
        sql.update(Saga, _COLUMNS, [_escaped_values(row) for row in changed])
        sql.insert(Saga, _COLUMNS, [_escaped_values(row) for row in new])
        return
    changing = slice(_FIRST_CHANGING, _USUAL)
    sql.update(Saga, ("id", *_COLUMNS[changing]), [(row.id, *astuple(row)[changing]) for row in changed])
    values = [(row.id, row.type, escape(row.external_id), *astuple(row)[changing]) for row in new]
    sql.insert(Saga, _COLUMNS[:_USUAL], values)


def _compress_summaries(rows: Sequence[SagaRow]) -> None:
    plain = [row for row in rows if row.summary and not compression.is_frame(row.summary)]
    if plain and (dictionary := compression.latest_dictionary(compression.Kind.SUMMARIES)):
        for row, frame in zip(plain, compression.compress(dictionary, [row.summary for row in plain]), strict=True):
            row.summary = frame


def _decompress_summaries(rows: Sequence[SagaRow]) -> None:
    """Do for all these rows at once what `unpack_summary` would do for each."""
    compressed = [row for row in rows if compression.is_frame(row.summary)]
    for row, summary in zip(compressed, compression.decompress([row.summary for row in compressed]), strict=True):
        row.summary = summary


def _with_texts(row: SagaRow, convert: Callable[[str], str]) -> SagaRow:
    """Return the row with `escape` or `unescape` applied to the texts that come from records. Few need a copy."""
    texts = f"{row.error}{row.dimensions}"
    if texts.isascii() and "\0" not in texts:
        return row
    return replace(
        row,
        error=row.error and convert(row.error),
        error_group=row.error_group and convert(row.error_group),
        dimensions=row.dimensions and convert(row.dimensions),
    )


def _escaped_values(row: SagaRow) -> tuple[Any, ...]:
    return astuple(replace(row, external_id=escape(row.external_id), folded_id=row.folded_id and escape(row.folded_id)))


def delete(ids: list[int]) -> None:
    """Delete these sagas with their contents."""
    delete_contents(ids)
    sql.delete(Saga, "id", ids)


def delete_contents(ids: list[int]) -> None:
    """Delete the records, search terms, findings and stuck periods of these sagas."""
    for model in (StoredRecord, SearchTerm, Finding, StuckPeriod):
        sql.delete(model, "saga_id", ids)


def remains_of(row: SagaRow, kept: Bookkeeping) -> tombstone_rows.Remains:
    """Pack what stays of a saga for its tombstone. Its counters are sorted, so that equal sagas share a layout."""
    shared = msgspec.msgpack.encode(replace(kept, inherited={}), order="deterministic")
    return tombstone_rows.Remains(row.resolved_at, shared, kept.inherited)


def tombstone_digest(key: SagaKey) -> str:
    return fingerprint(*key)


def restore_from_tombstones(rows: Collection[SagaRow]) -> None:
    """Give each new row what retention kept of the same saga, so a late record is not counted as a new saga."""
    if not (rows and tombstone_rows.any_stored()):
        return
    # Earlier releases hashed an id as its records spelt it.
    by_digest = {tombstone_digest((row.type, in_capitals(row.external_id))): row for row in rows}
    by_digest |= {tombstone_digest(row.key): row for row in rows}
    for saga_type, former_names in installation_rows.former_names().items():
        of_type = [row for row in rows if row.type == saga_type]
        by_digest |= {tombstone_digest((name, row.key[1])): row for name in former_names for row in of_type}
    for digest, (resolved_at, bookkeeping, signals) in tombstone_rows.find(by_digest):
        row = by_digest[digest]
        kept = unpack_bookkeeping(bookkeeping)
        kept.inherited |= signals
        # One from before definitions had versions ended under the first.
        kept.ended_under = kept.ended_under or 1
        row.resolved_at, row.bookkeeping = resolved_at, pack(kept)
        row.summary = pack(Summary(kept.inherited))


def _saga_rows(selected: list[Any]) -> list[SagaRow]:
    rows = [SagaRow(*values) for values in selected]
    _decompress_summaries(rows)
    for row in rows:
        row.external_id, row.stuck = unescape(row.external_id), bool(row.stuck)
        if row.folded_id:
            row.folded_id = unescape(row.folded_id)
    return [_with_texts(row, unescape) if row.error or row.dimensions else row for row in rows]
