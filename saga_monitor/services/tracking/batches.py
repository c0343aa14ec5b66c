"""Stores a batch of records, with all that follows from them and the position of their reader."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from django.db import DatabaseError

from saga_monitor.domain.event import Event, Reading, SagaKey
from saga_monitor.domain.fold import needs_history
from saga_monitor.domain.letters import stray_key
from saga_monitor.services.definitions import InForce
from saga_monitor.services.tracking import renaming
from saga_monitor.services.tracking.open_saga import OpenSaga, refold
from saga_monitor.services.tracking.restating import Restatement, restating
from saga_monitor.services.tracking.search_terms import NewTerms
from saga_monitor.store import clock, record_rows, saga_rows, streams
from saga_monitor.store.figures import GAPS, RECORDS
from saga_monitor.store.transactions import is_race, writing

_MOST_RACES = 8


@dataclass
class Run:
    """What was read of one stream, with nothing left out between `start` and `end`."""

    topic: str
    start: int
    """A position that the reader knows to be stored."""
    end: int
    readings: list[tuple[int, Reading]] = field(default_factory=list)
    """Each with its position."""
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """Ranges of offsets that Kafka removed before they were read."""


@dataclass
class Batch:
    in_force: InForce
    runs: dict[int, Run] = field(default_factory=dict)
    """By stream id."""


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
                saga_rows.reserve(_by_saga([each for run in batch.runs.values() for each in run.readings]), clock.now())
    raise AssertionError("unreachable")


def _store(change: Restatement, batch: Batch) -> int:
    renamed = renaming.lock_aliases_if_needed(change.in_force)
    fresh = _unstored(change, batch)
    if renamed or batch.in_force is not change.in_force:
        # Renaming changes events in place, and a transaction that failed may have done so.
        fresh = [(stream_id, change.in_force.catalog.read(reading.record)) for stream_id, reading in fresh]
    links = []
    if renamed:
        links = renaming.apply_renames([e for _, reading in fresh for e in reading.events if e.definition.renames])

    events = _by_saga(fresh)
    rows = saga_rows.lock_or_begin({**events, **{later: [] for later, _ in links}}, change.now)
    sagas = {key: change.open(rows[key]) for key in events}
    strays = {stray_key(reading.stray) for _, reading in fresh if reading.stray}
    stray_ids = change.letters.strays(strays) if strays else {}
    _insert_records(change, fresh, sagas, stray_ids)

    merged: dict[int, OpenSaga] = {}
    for later, first in links:
        if rows[later].version:
            pair = change.open(rows[later]), sagas[first]
            renaming.merge(*pair)
            merged |= {saga.row.id: saga for saga in pair}
    _fold(change, sagas, events, merged)
    if strays:
        change.letters.follow_strays([stray_ids[key] for key in strays])
    return len(fresh)


def _unstored(change: Restatement, batch: Batch) -> list[tuple[int, Reading]]:
    """Lock the streams, move their positions, and give the readings that lie past the old ones."""
    positions = streams.lock_positions(batch.runs)
    fresh: list[tuple[int, Reading]] = []
    for stream_id, run in batch.runs.items():
        position, last_time = positions.get(stream_id, (None, None))
        if position is None or position < run.start:
            raise PositionLostError(f"the store has less of {run.topic} than it had")
        if lost := sum(max(0, end - max(start, position)) for start, end in run.gaps):
            change.figures.count(GAPS, run.topic, amount=lost)
        new = [reading for place, reading in run.readings if place >= position]
        fresh += [(stream_id, reading) for reading in new]
        for outcome, amount in Counter(reading.outcome for reading in new).items():
            change.figures.count(RECORDS, run.topic, outcome, amount)
        positions[stream_id] = max(position, run.end), new[-1].record.time if new else last_time
    streams.save_positions(positions)
    return fresh


def _by_saga(readings: list[tuple[int, Reading]]) -> dict[SagaKey, list[Event]]:
    events: dict[SagaKey, list[Event]] = defaultdict(list)
    for _, reading in readings:
        for event in reading.events:
            events[event.definition.name, event.saga_id].append(event)
    return events


def _insert_records(
    change: Restatement, fresh: list[tuple[int, Reading]], sagas: dict[SagaKey, OpenSaga], stray_ids: dict[str, int]
) -> None:
    rows, now, new_row = [], change.now, record_rows.new_row
    for stream_id, reading in fresh:
        if len(reading.events) == 1:
            event = reading.events[0]
            rows.append(new_row(reading.record, stream_id, now, sagas[event.definition.name, event.saga_id].row.id))
        else:
            owners = {sagas[event.definition.name, event.saga_id].row.id for event in reading.events}
            rows += [new_row(reading.record, stream_id, now, owner) for owner in owners]
        if reading.stray:
            rows.append(new_row(reading.record, stream_id, now, None, stray_ids[stray_key(reading.stray)]))
        elif not reading.events:
            rows.append(new_row(reading.record, stream_id, now, None, None, reading.outcome, reading.reason))
    record_rows.insert(rows)


def _fold(
    change: Restatement, sagas: dict[SagaKey, OpenSaga], events: dict[SagaKey, list[Event]], merged: dict[int, OpenSaga]
) -> None:
    terms, from_history = NewTerms(), dict(merged)
    for key, saga in sagas.items():
        new = events[key]
        saga.row.stored_at = change.now
        saga.row.records += len(new)
        if saga.row.id in merged:
            continue
        terms.collect(saga, new)
        if needs_history(saga.summary, new):
            from_history[saga.row.id] = saga
        else:
            saga.summary.absorb(new)
    refold(change.in_force, list(from_history.values()))
    terms.collect_afresh(merged.values())
    terms.save()
