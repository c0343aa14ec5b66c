"""Stores a batch of records in one transaction, with all that follows from them and their streams' positions."""

from collections import Counter

from django.db import DatabaseError

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.letters import orphan_key
from saga_monitor.domain.record import Record
from saga_monitor.domain.saga_delta import SagaDelta
from saga_monitor.domain.spellings import shown_spelling
from saga_monitor.domain.times import Micros
from saga_monitor.services.ingest import aliases, unmatched, workload
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.late_timestamps import note_arrivals
from saga_monitor.services.ingest.placement import place_letters
from saga_monitor.services.ingest.runs import NewRunRecords, refold_any
from saga_monitor.services.ingest.search_terms import NewTerms
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, refold
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.services.unit_of_work.versions import move_on, must_compare_versions
from saga_monitor.store import clock, dictionary_training, record_positions, record_rows, saga_rows, streams
from saga_monitor.store.metrics import GAPS, RECORDS, UNREAD_TIMES
from saga_monitor.store.saga_rows import SagaRow
from saga_monitor.store.transactions import is_write_conflict, write_transaction

# A transaction that conflicts with another writer's is repeated at once, up to this many times.
_MAX_CONFLICT_RETRIES = 8
# Under steady traffic two writers could go on racing to create the same sagas. After this many conflicts, the rows
# are created in a transaction of their own.
_CONFLICTS_BEFORE_RESERVING = 2

# A heavy batch is halved only if neither half keeps more of its weight than this, or each would fold the same sagas.
_MAX_SHARE_OF_HALF = 0.75


class _TooHeavyError(Exception):
    """The batch would have more folded again than one transaction should, and its halves would not."""


class PositionLostError(Exception):
    """The store is behind what it once confirmed, as after a restore. Read again from its positions."""


def store_batch(batch: Batch) -> int:
    """Store the records of the batch that the store lacks, and return how many they were.

    Positions move in the same transaction, so calling it twice, or from a consumer that has lost its partitions,
    stores nothing twice. A batch that calls for too many refolds takes several transactions. Raises
    `PositionLostError`.
    """
    dictionary_training.train_if_due(batch.definitions.followed.values())
    try:
        return _store_despite_conflicts(batch)
    except _TooHeavyError:
        pass  # The halves are stored outside this block, whose traceback holds all that the attempt had read.
    return sum(map(store_batch, batch.halves()))


def store_late(uow: UnitOfWork, batch: Batch) -> None:
    """Store a batch of one record that its stream's position has passed already."""
    _lock_streams(batch)
    _store_records(uow, batch, are_new=False)


def _store_despite_conflicts(batch: Batch) -> int:
    conflicts = 0
    while True:
        try:
            with unit_of_work() as uow:
                return _store(uow, batch)
        except DatabaseError as error:
            conflicts += 1
            if conflicts > _MAX_CONFLICT_RETRIES or not is_write_conflict(error):
                raise
        if conflicts == _CONFLICTS_BEFORE_RESERVING:
            with write_transaction():
                saga_rows.reserve(batch.deltas.keys() - _renamable(batch), clock.now())


def _store(uow: UnitOfWork, batch: Batch) -> int:
    batch = advance_positions(uow, batch)
    _store_records(uow, batch, are_new=True)
    return batch.records


def _store_records(uow: UnitOfWork, batch: Batch, *, are_new: bool) -> None:
    """Insert the batch's records and update their sagas. The unit of work then judges and saves those.

    `are_new` says that their streams' positions pass them only in this transaction.
    """
    _count_records(uow, batch)

    first_keys, new_links = aliases.store_aliases(_renamable(batch), batch.renames)
    runs = NewRunRecords(uow, batch.run_events)
    stored_keys = {key: first_keys.get(key, key) for key in batch.deltas}
    later_keys = [later for later, _ in new_links]
    rows = saga_rows.lock_or_create(dict.fromkeys([*stored_keys.values(), *later_keys]), uow.now)
    sagas = {key: uow.open(rows[stored_key]) for key, stored_key in stored_keys.items()}

    orphan_keys = _orphan_keys(batch)
    orphan_ids = uow.letters.lock_or_create_orphans(orphan_keys) if orphan_keys else {}
    _insert_records(uow, batch, {key: saga.row.id for key, saga in sagas.items()}, runs.saga_ids, orphan_ids)

    deltas = [*((sagas[key], delta) for key, delta in batch.deltas.items()), *runs.deltas]
    _respell(deltas)
    if are_new:
        note_arrivals(uow.now, batch, deltas, runs.unsettled)
    merged = _merge_renamed_sagas(uow, new_links, rows)
    _apply_deltas(uow, batch, deltas, merged, runs.unsettled)
    refold_any(uow, runs.unsettled)
    place_letters(uow, batch, [orphan_ids[key] for key in orphan_keys])


def _renamable(batch: Batch) -> set[SagaKey]:
    """Return the batch's sagas whose type can change its id. Their ids are locked, so no two writers create one."""
    types = {name for name, definition in batch.definitions.followed.items() if definition.renames}
    return {key for key in batch.deltas if key[0] in types} if types else set()


def _lock_streams(batch: Batch) -> dict[int, tuple[int, Micros | None]]:
    # The writers of a letter and of its original take turns, so that the second sees what the first has stored.
    origins = [stream.pk for stream in record_positions.streams_of(batch.origins)] if batch.origins else []
    return streams.lock_positions({*batch.partitions, *origins})


def advance_positions(uow: UnitOfWork, batch: Batch) -> Batch:
    """Lock the batch's streams, move their positions to its end, and return the part that was not stored before."""
    locked = _lock_streams(batch)
    advanced = {}
    for stream_id, partition in batch.partitions.items():
        position, last_time = locked.get(stream_id, (None, None))
        if position is None or position < partition.start:
            raise PositionLostError(f"the store has less of {partition.topic} than it had")
        lost_offsets = sum(max(0, end - max(start, position)) for start, end in partition.gaps)
        if lost_offsets:
            uow.metrics.count(GAPS, partition.topic, amount=lost_offsets)
        if partition.entries and partition.entries[-1].position >= position:
            last_time = partition.entries[-1].record.time
        advanced[stream_id] = max(position, partition.end), last_time
    streams.save_positions(advanced)
    old_positions = {stream_id: position for stream_id, (position, _) in locked.items()}
    return batch.remainder(old_positions, uow.definitions)


def _count_records(uow: UnitOfWork, batch: Batch) -> None:
    """Count the batch's records by topic and outcome, and those whose own time could not be used."""
    for partition in batch.partitions.values():
        outcomes = [entry.match_result.outcome if entry.match_result else "matched" for entry in partition.entries]
        for outcome, amount in Counter(outcomes).items():
            uow.metrics.count(RECORDS, partition.topic, outcome, amount)
        for problem, amount in Counter(partition.time_problems).items():
            uow.metrics.count(UNREAD_TIMES, partition.topic, problem, amount)


def _orphan_keys(batch: Batch) -> set[str]:
    """Return the keys of the batch's dead letters that fit no saga."""
    results = [entry.match_result for part in batch.partitions.values() for entry in part.entries if entry.match_result]
    return {orphan_key(result.orphan) for result in results if result.orphan}


def _insert_records(
    uow: UnitOfWork,
    batch: Batch,
    saga_ids: dict[SagaKey, int],
    run_ids: dict[tuple[SagaKey, Record], int],
    orphan_ids: dict[str, int],
) -> None:
    """Insert a row for each saga of each record, and one with no saga for an orphan letter or an unassigned record."""
    rows = []
    matching_nothing = []
    # Looked up once, since the loop runs for every record.
    now = uow.now
    new_row = record_rows.new_row
    for stream_id, partition in batch.partitions.items():
        for entry in partition.entries:
            if entry.saga:
                saga_id = saga_ids.get(entry.saga) or run_ids[entry.saga, entry.record]
                rows.append(new_row(entry.record, stream_id, now, saga_id))
            elif entry.match_result and entry.match_result.outcome == "unmatched":
                matching_nothing.append((stream_id, entry.record))
            elif result := entry.match_result:
                owners = {saga_ids.get(event.key) or run_ids[event.key, entry.record] for event in result.events}
                rows += [new_row(entry.record, stream_id, now, owner) for owner in owners]
                if result.orphan or not owners:
                    letter_id = orphan_ids[orphan_key(result.orphan)] if result.orphan else None
                    rows.append(new_row(entry.record, stream_id, now, None, letter_id, result.outcome, result.reason))
    rows += unmatched.rows_to_store(uow, batch, matching_nothing)
    record_rows.insert(rows)


def _respell(deltas: list[tuple[LoadedSaga, SagaDelta]]) -> None:
    """Show each saga's id as its records spell it. Call it before they gain records that came under another id."""
    for saga, delta in deltas:
        row = saga.row
        if delta.spelling != row.external_id and delta.key == row.key:
            saga.respell(shown_spelling([delta.spelling, row.external_id] if row.records else [delta.spelling]))


def _merge_renamed_sagas(
    uow: UnitOfWork, new_links: list[tuple[SagaKey, SagaKey]], rows: dict[SagaKey, SagaRow]
) -> dict[int, LoadedSaga]:
    """Merge each saga that was stored under a later id into its first, and return those to fold again by id."""
    stored = [(rows[later], rows[first]) for later, first in new_links if rows[later].version]
    return aliases.merge(uow, [(uow.open(later), uow.open(first)) for later, first in stored])


def _apply_deltas(
    uow: UnitOfWork,
    batch: Batch,
    deltas: list[tuple[LoadedSaga, SagaDelta]],
    merged: dict[int, LoadedSaga],
    unsettled: list[LoadedSaga],
) -> None:
    """Bring each saga's summary and search terms up to date.

    Usually its delta is merged into its summary. A saga whose letters may change, or that is among the `merged`, is
    folded from all its records instead. The `unsettled` runs, which will be too, only count towards the weight.
    """
    terms = NewTerms()
    to_refold = dict(merged)
    to_compare = {}
    for saga, delta in deltas:
        saga.row.stored_at = uow.now
        saga.row.records += delta.records
        if saga.row.id in merged:
            continue
        terms.collect(saga, delta.terms, delta.shared_terms)
        if must_compare_versions(uow.definitions, saga, delta.oldest):
            to_compare[saga.row.id] = saga
        elif delta.needs_history(saga.summary):
            to_refold[saga.row.id] = saga
        else:
            saga.summary.merge(delta.summary)
    _check_weight(batch, deltas, [*to_refold.values(), *to_compare.values(), *unsettled])
    refold(uow.definitions, list(to_refold.values()))
    if to_compare:
        move_on(uow.definitions, list(to_compare.values()), has_new_records=True)
    terms.replace(merged.values())
    terms.save()


def _check_weight(batch: Batch, deltas: list[tuple[LoadedSaga, SagaDelta]], to_fold: list[LoadedSaga]) -> None:
    """Raise `_TooHeavyError` where these sagas are too much to fold, and halving the batch would spread them."""
    weights = workload.weigh({saga.row.id: saga.row.records for saga in to_fold})
    if not workload.is_too_heavy(weights.values()):
        return
    # Under an alias, a batch knows a saga by another key than its row has.
    keys = {(saga.row.key, saga.row.id) for saga in to_fold} | {(delta.key, saga.row.id) for saga, delta in deltas}
    halves = [{saga_id for key, saga_id in keys if key in half} for half in batch.sagas_of_halves()]
    heavier = max(sum(weights.get(saga_id, 0) for saga_id in half) for half in halves)
    if batch.records > 1 and heavier <= _MAX_SHARE_OF_HALF * sum(weights.values()):
        raise _TooHeavyError
