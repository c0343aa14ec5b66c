"""Stores a batch of records, with all that follows from them and the position of their reader."""

from collections import Counter

from django.db import DatabaseError

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.letters import orphan_key
from saga_monitor.services.ingest import aliases
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.search_terms import NewTerms
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, refold
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import clock, record_rows, saga_rows, streams
from saga_monitor.store.metrics import GAPS, RECORDS
from saga_monitor.store.transactions import is_write_conflict, write_transaction

_MOST_RACES = 8


class PositionLostError(Exception):
    """The store is behind what it once confirmed, as after a restore. Read again from its positions."""


def store_batch(batch: Batch) -> int:
    """Store what the store lacks of the batch, and say how many records that was.

    Positions move in the same transaction, so calling it twice, or from a consumer that has lost its partitions,
    stores nothing twice.
    """
    for races in range(_MOST_RACES + 1):
        try:
            with unit_of_work() as uow:
                return _store(uow, batch)
        except DatabaseError as error:
            if races == _MOST_RACES or not is_write_conflict(error):
                raise
        if races == 1:
            # Under steady traffic two writers could go on beginning the same sagas.
            with write_transaction():
                saga_rows.reserve(batch.deltas, clock.now())
    raise AssertionError("unreachable")


def _store(uow: UnitOfWork, batch: Batch) -> int:
    may_rename = aliases.lock_aliases_if_needed(uow.definitions)
    batch = _unstored(uow, batch)
    renamable = [key for key in batch.deltas if uow.definitions.definition(key[0]).renames] if may_rename else []
    firsts, links = aliases.follow_renames(renamable, batch.renames)
    keys = {key: firsts.get(key, key) for key in batch.deltas}
    rows = saga_rows.lock_or_create(dict.fromkeys([*keys.values(), *(later for later, _ in links)]), uow.now)
    sagas = {key: uow.open(rows[first]) for key, first in keys.items()}
    unusual = [entry.reading for run in batch.runs.values() for entry in run.entries if entry.reading]
    orphans = {orphan_key(reading.orphan) for reading in unusual if reading.orphan}
    orphan_ids = uow.letters.orphans(orphans) if orphans else {}
    _insert_records(uow, batch, {key: saga.row.id for key, saga in sagas.items()}, orphan_ids)

    merged: dict[int, LoadedSaga] = {}
    for later, first in links:
        if rows[later].version:
            pair = uow.open(rows[later]), uow.open(rows[first])
            aliases.merge(*pair)
            merged |= {saga.row.id: saga for saga in pair}
    _fold(uow, batch, sagas, merged)
    if orphans:
        uow.letters.follow_orphans([orphan_ids[key] for key in orphans])
    return sum(len(run.entries) for run in batch.runs.values())


def _unstored(uow: UnitOfWork, batch: Batch) -> Batch:
    """Lock the streams, move their positions, and give what lies past the old ones."""
    locked = streams.lock_positions(batch.runs)
    moved = {}
    for stream_id, run in batch.runs.items():
        position, last_time = locked.get(stream_id, (None, None))
        if position is None or position < run.start:
            raise PositionLostError(f"the store has less of {run.topic} than it had")
        if lost := sum(max(0, end - max(start, position)) for start, end in run.gaps):
            uow.metrics.count(GAPS, run.topic, amount=lost)
        if run.entries and run.entries[-1].position >= position:
            last_time = run.entries[-1].record.time
        moved[stream_id] = max(position, run.end), last_time
    streams.save_positions(moved)
    fresh = batch.past({stream_id: position for stream_id, (position, _) in locked.items()}, uow.definitions)
    for run in fresh.runs.values():
        outcomes = Counter([entry.reading.outcome if entry.reading else "matched" for entry in run.entries])
        for outcome, amount in outcomes.items():
            uow.metrics.count(RECORDS, run.topic, outcome, amount)
    return fresh


def _insert_records(uow: UnitOfWork, batch: Batch, saga_ids: dict[SagaKey, int], orphan_ids: dict[str, int]) -> None:
    rows, now, new_row = [], uow.now, record_rows.new_row
    for stream_id, run in batch.runs.items():
        for entry in run.entries:
            if entry.saga:
                rows.append(new_row(entry.record, stream_id, now, saga_ids[entry.saga]))
            elif reading := entry.reading:
                owners = {saga_ids[event.definition.name, event.saga_id] for event in reading.events}
                rows += [new_row(entry.record, stream_id, now, owner) for owner in owners]
                if reading.orphan or not owners:
                    letter_id = orphan_ids[orphan_key(reading.orphan)] if reading.orphan else None
                    rows.append(new_row(entry.record, stream_id, now, None, letter_id, reading.outcome, reading.reason))
    record_rows.insert(rows)


def _fold(uow: UnitOfWork, batch: Batch, sagas: dict[SagaKey, LoadedSaga], merged: dict[int, LoadedSaga]) -> None:
    terms, from_history = NewTerms(), dict(merged)
    for key, deltas in batch.deltas.items():
        saga = sagas[key]
        saga.row.stored_at = uow.now
        saga.row.records += deltas.records
        if saga.row.id in merged:
            continue
        terms.collect(saga, deltas.terms)
        if deltas.needs_history(saga.summary):
            from_history[saga.row.id] = saga
        else:
            saga.summary.merge(deltas.summary)
    refold(uow.definitions, list(from_history.values()))
    terms.collect_afresh(merged.values())
    terms.save()
