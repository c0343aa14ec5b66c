"""Stores a batch of records, with all that follows from them and the position of their reader."""

from collections import Counter

from django.db import DatabaseError

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.letters import stray_key
from saga_monitor.services.tracking import renaming
from saga_monitor.services.tracking.gathering import Batch
from saga_monitor.services.tracking.open_saga import OpenSaga, refold
from saga_monitor.services.tracking.restating import Restatement, restating
from saga_monitor.services.tracking.search_terms import NewTerms
from saga_monitor.store import clock, record_rows, saga_rows, streams
from saga_monitor.store.figures import GAPS, RECORDS
from saga_monitor.store.transactions import is_race, writing

_MOST_RACES = 8


class PositionLostError(Exception):
    """The store is behind what it once confirmed, as after a restore. Read again from its positions."""


def track(batch: Batch) -> int:
    """Store what the store lacks of the batch, and say how many records that was.

    Positions move in the same transaction, so calling it twice, or from a consumer that has lost its partitions,
    stores nothing twice.
    """
    for races in range(_MOST_RACES + 1):
        try:
            with restating() as change:
                return _store(change, batch)
        except DatabaseError as error:
            if races == _MOST_RACES or not is_race(error):
                raise
        if races == 1:
            # Under steady traffic two writers could go on beginning the same sagas.
            with writing():
                saga_rows.reserve(batch.news, clock.now())
    raise AssertionError("unreachable")


def _store(change: Restatement, batch: Batch) -> int:
    may_rename = renaming.lock_aliases_if_needed(change.in_force)
    batch = _unstored(change, batch)
    renamable = [key for key in batch.news if change.in_force.definition(key[0]).renames] if may_rename else []
    firsts, links = renaming.follow_renames(renamable, batch.renames)
    keys = {key: firsts.get(key, key) for key in batch.news}
    rows = saga_rows.lock_or_begin(dict.fromkeys([*keys.values(), *(later for later, _ in links)]), change.now)
    sagas = {key: change.open(rows[first]) for key, first in keys.items()}
    unusual = [entry.reading for run in batch.runs.values() for entry in run.entries if entry.reading]
    strays = {stray_key(reading.stray) for reading in unusual if reading.stray}
    stray_ids = change.letters.strays(strays) if strays else {}
    _insert_records(change, batch, {key: saga.row.id for key, saga in sagas.items()}, stray_ids)

    merged: dict[int, OpenSaga] = {}
    for later, first in links:
        if rows[later].version:
            pair = change.open(rows[later]), change.open(rows[first])
            renaming.merge(*pair)
            merged |= {saga.row.id: saga for saga in pair}
    _fold(change, batch, sagas, merged)
    if strays:
        change.letters.follow_strays([stray_ids[key] for key in strays])
    return sum(len(run.entries) for run in batch.runs.values())


def _unstored(change: Restatement, batch: Batch) -> Batch:
    """Lock the streams, move their positions, and give what lies past the old ones."""
    locked = streams.lock_positions(batch.runs)
    moved = {}
    for stream_id, run in batch.runs.items():
        position, last_time = locked.get(stream_id, (None, None))
        if position is None or position < run.start:
            raise PositionLostError(f"the store has less of {run.topic} than it had")
        if lost := sum(max(0, end - max(start, position)) for start, end in run.gaps):
            change.figures.count(GAPS, run.topic, amount=lost)
        if run.entries and run.entries[-1].position >= position:
            last_time = run.entries[-1].record.time
        moved[stream_id] = max(position, run.end), last_time
    streams.save_positions(moved)
    fresh = batch.past({stream_id: position for stream_id, (position, _) in locked.items()}, change.in_force)
    for run in fresh.runs.values():
        outcomes = Counter([entry.reading.outcome if entry.reading else "matched" for entry in run.entries])
        for outcome, amount in outcomes.items():
            change.figures.count(RECORDS, run.topic, outcome, amount)
    return fresh


def _insert_records(change: Restatement, batch: Batch, saga_ids: dict[SagaKey, int], stray_ids: dict[str, int]) -> None:
    rows, now, new_row = [], change.now, record_rows.new_row
    for stream_id, run in batch.runs.items():
        for entry in run.entries:
            if entry.saga:
                rows.append(new_row(entry.record, stream_id, now, saga_ids[entry.saga]))
            elif reading := entry.reading:
                owners = {saga_ids[event.definition.name, event.saga_id] for event in reading.events}
                rows += [new_row(entry.record, stream_id, now, owner) for owner in owners]
                if reading.stray or not owners:
                    letter_id = stray_ids[stray_key(reading.stray)] if reading.stray else None
                    rows.append(new_row(entry.record, stream_id, now, None, letter_id, reading.outcome, reading.reason))
    record_rows.insert(rows)


def _fold(change: Restatement, batch: Batch, sagas: dict[SagaKey, OpenSaga], merged: dict[int, OpenSaga]) -> None:
    terms, from_history = NewTerms(), dict(merged)
    for key, news in batch.news.items():
        saga = sagas[key]
        saga.row.stored_at = change.now
        saga.row.records += news.records
        if saga.row.id in merged:
            continue
        terms.collect(saga, news.terms)
        if news.needs_history(saga.summary):
            from_history[saga.row.id] = saga
        else:
            saga.summary.merge(news.summary)
    refold(change.in_force, list(from_history.values()))
    terms.collect_afresh(merged.values())
    terms.save()
