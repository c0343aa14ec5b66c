"""Unpacks a saga's row for change, and folds a saga again from its stored records."""

from collections.abc import Collection, Sequence
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.fold import fold, shown_id
from saga_monitor.domain.letters import FoldedLetter
from saga_monitor.domain.outages import NO_OUTAGES, Outages
from saga_monitor.domain.outlines import outline
from saga_monitor.domain.spellings import fold_id, spellings_of
from saga_monitor.domain.summary import Summary, merged_signals
from saga_monitor.domain.verdict import Verdict, judge
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import alias_rows, record_rows
from saga_monitor.store.models.records import PLACED
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.saga_rows import Bookkeeping, SagaRow, unpack_bookkeeping, unpack_summary
from saga_monitor.store.transactions import extend_idle_timeout

# Folding more records than this may keep a transaction silent for longer than PostgreSQL allows by default.
_SLOW_REFOLD_RECORDS = 10_000


class Refolded(Struct):
    """Holds what `refold` read and found, from which the saga's letters and search terms are written."""

    rows: dict[int, RecordRow]
    """The saga's stored records, by id. Large ones may only be skimmed, and their events are then outlines."""
    events: list[Event]
    letters: list[FoldedLetter]


class LoadedSaga(Struct, gc=False):
    """Holds a saga's row with its packed columns decoded. The unit of work packs them again when it saves."""

    row: SagaRow
    definition: Definition
    summary: Summary
    bookkeeping: Bookkeeping
    refolded: Refolded | None = None
    """Set once the saga was folded from all its records in this unit of work."""
    outages: Outages = NO_OUTAGES

    def verdict(self) -> Verdict | None:
        """Judge the saga as of `row.judged_at`. Returns None where its records do not make a saga yet."""
        is_removed_run = self.row.series_id and not self.row.records
        if is_removed_run:
            return None
        row, arrivals = self.row, self.bookkeeping.arrivals
        return judge(self.definition, self.summary, row.judged_at, row.resolved_at, self.outages, arrivals)

    def respell(self, shown: str) -> None:
        """Show the saga's id in this spelling from now on."""
        row = self.row
        if shown == row.external_id:
            return
        if row.external_id not in spellings_of(shown):
            self.bookkeeping.former_ids.add(row.external_id)
        row.folded_id, row.external_id = row.key[1], shown


def load_saga(definitions: ActiveDefinitions, row: SagaRow, outages: Outages = NO_OUTAGES) -> LoadedSaga:
    """Unpack a row, with its own version of its definition. A new saga is on the latest."""
    row.definition_version = row.definition_version or definitions.types[row.type].number
    definition = definitions.definition(row.type, row.definition_version)
    return LoadedSaga(row, definition, unpack_summary(row.summary), unpack_bookkeeping(row.bookkeeping), None, outages)


def refold(definitions: ActiveDefinitions, sagas: Sequence[LoadedSaga]) -> None:
    """Replace these sagas' summaries with a new fold of all their stored records."""
    if not sagas:
        return
    rows_by_saga = skim_histories([saga.row.id for saga in sagas])
    for saga, ids in zip(sagas, all_ids_of(sagas), strict=True):
        rows = rows_by_saga[saga.row.id]
        set_history(saga, rows, events_of(definitions, saga.definition, ids, rows))


def set_history(saga: LoadedSaga, rows: Sequence[RecordRow], events: list[Event]) -> None:
    """Replace a saga's summary with the fold of `events`, which are what all its stored `rows` mean to it."""
    _, folded_id = saga.row.key
    # Letters' keys are made from it, and two runs of an id may have equal records.
    owner = f"{folded_id}\0{saga.row.id}" if saga.row.series_id else folded_id
    inherited = merged_signals(saga.bookkeeping.inherited, saga.bookkeeping.carried)
    by_id = {row.id: row for row in rows}
    # Of a record that is stored twice the fold takes the last, which must be the one that is linked to its letter.
    linked_last = sorted(events, key=lambda event: by_id[event.stored_as].letter_id is not None)
    saga.summary, letters = fold(saga.definition, owner, linked_last, inherited)
    saga.refolded = Refolded(by_id, events, letters)
    saga.row.records = len(rows)
    if shown := shown_id(folded_id, events):
        saga.respell(shown)


def skim_histories(saga_ids: Collection[int]) -> dict[int, list[RecordRow]]:
    """Skim these sagas' records, by the saga's row id, and let the transaction be silent while they are folded."""
    rows = record_rows.skim_sagas(saga_ids) if saga_ids else []
    if len(rows) > _SLOW_REFOLD_RECORDS or any(row.is_skimmed for row in rows):
        extend_idle_timeout()
    rows_by_saga: dict[int, list[RecordRow]] = {saga_id: [] for saga_id in saga_ids}
    for row in rows:
        rows_by_saga[row.saga_id or 0].append(row)
    return rows_by_saga


def events_of(
    definitions: ActiveDefinitions, definition: Definition, ids: set[str], rows: Sequence[RecordRow]
) -> list[Event]:
    """Return what stored records mean to the saga with these folded ids. A skimmed record gives an outline."""
    skimmed = {row.id: row for row in rows if row.is_skimmed}
    events = []
    for row in record_rows.whole(rows) if skimmed else rows:
        event = event_of(definitions, definition, ids, row)
        if event and row.id in skimmed:
            event = outline(event, partial(_reread, definitions, definition, ids, skimmed[row.id]))
        if event:
            events.append(event)
    return events


def _reread(definitions: ActiveDefinitions, definition: Definition, ids: set[str], skimmed: RecordRow) -> Event | None:
    return next((event_of(definitions, definition, ids, row) for row in record_rows.whole([skimmed])), None)


def event_of(definitions: ActiveDefinitions, definition: Definition, ids: set[str], row: RecordRow) -> Event | None:
    """Return what a stored record means to the saga with these folded ids, or None if it means nothing to it.

    A record that matches under several of the saga's ids gives one event, with the routes of them all. The row must be
    whole: `events_of` also takes skimmed ones.
    """
    catalog = definitions.catalog_of(definition)
    result = catalog.read(row.record)
    own_events = [event for event in result.events if event.definition is definition and fold_id(event.saga_id) in ids]
    placed = result.original if row.outcome == PLACED else None
    if not (own_events or placed):
        return None
    event = own_events[0] if own_events else Event(definition, min(ids), row.record, None, row.record.time)
    for other in own_events[1:]:
        event.routes += other.routes
    if placed:
        source = catalog.letter_source(row.record.topic, definition.name) or placed.source
        event.original = replace(placed, source=source, routes=(), placed=True)
    event.stored_as = row.id
    return event


def all_ids(definition: Definition, saga_id: str) -> set[str]:
    """Return a saga's first id together with those that it was given later, all folded."""
    key = definition.name, fold_id(saga_id)
    return alias_rows.all_ids([key])[key] if definition.renames else {key[1]}


def all_ids_of(sagas: Sequence[LoadedSaga]) -> list[set[str]]:
    """Do as `all_ids` for each of these sagas, with the same few queries for them all."""
    keys = [(saga.definition.name, fold_id(saga.row.external_id)) for saga in sagas]
    ids = alias_rows.all_ids(key for key, saga in zip(keys, sagas, strict=True) if saga.definition.renames)
    return [ids.get(key) or {key[1]} for key in keys]
