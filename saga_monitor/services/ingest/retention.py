"""Removes what has ended and grown old, in short transactions. Open sagas, open letters and the audit log stay."""

from saga_monitor.config.settings import Settings
from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.letters import CLOSED_STATUSES, WAITING_STATUSES
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.runs import BEGINNING
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import DAY, HOUR, MINUTE, Micros
from saga_monitor.services.ingest import workload
from saga_monitor.services.ingest.set_aside import incomplete_sagas
from saga_monitor.services.ingest.unmatched import SAMPLES_PER_TOPIC
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids_of, load_saga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import (
    alias_rows,
    clock,
    letter_rows,
    metrics,
    record_rows,
    run_rows,
    saga_rows,
    tombstone_rows,
    unmatched_rows,
)
from saga_monitor.store.metrics import MINUTES_KEPT, SERIES, UNMATCHED_DISCARDED, WAITING_LETTERS, MetricDeltas
from saga_monitor.store.models import DeadLetter, Rebuild, Rollup, Saga, StoredCounter, StoredRecord, Tombstone
from saga_monitor.store.models.sagas import FOLDED_ID, NO_SIGNAL
from saga_monitor.store.saga_rows import Bookkeeping, SagaRow, pack, tombstone_digest
from saga_monitor.store.transactions import write_transaction

# The rows that one transaction removes. They are few enough that ingest never waits long for a lock.
_CHUNK_ROWS = 1000
# Removing a record costs far less than folding it, so a transaction takes on this many times the bytes.
_CHEAPER_THAN_FOLDING = 4
# An unassigned record is one row with nothing that depends on it, so more of them go at a time.
_CHUNK_UNASSIGNED = 5 * _CHUNK_ROWS
# What is left of a run stays while an earlier run of its id does, and is looked at again this often.
_RECHECK_REMOVED_RUN = 30 * DAY
# Rollups by the hour are kept for over a year, or for the retention if that is longer.
_HOURS_KEPT = 400 * DAY


def apply_retention(
    retention: Micros, *, unmatched: Micros | None = None, tombstones: Micros = Settings.tombstone_retention
) -> bool:
    """Remove one chunk of each kind of row that is older than its retention, and say whether more are waiting.

    Unmatched records are kept as long as sagas, unless `unmatched` says otherwise.
    """
    # During a rebuild a record that looks unmatched may be about to join an open saga.
    if Rebuild.objects.exists():
        return False
    now = clock.now()
    cutoff = now - retention
    unmatched_cutoff = now - (unmatched or retention)
    removed = [
        _remove_sagas(cutoff, tombstones),
        _remove_orphan_letters(cutoff),
        _remove_unassigned_records("unreadable", cutoff),
        _remove_unassigned_records("unmatched", unmatched_cutoff, is_early=unmatched_cutoff > cutoff),
        _remove_samples(unmatched_cutoff),
        _remove_metrics_and_tombstones(now, cutoff, tombstones),
    ]
    return max(removed) >= _CHUNK_ROWS


def _remove_sagas(cutoff: Micros, tombstones_kept: Micros) -> int:
    """Remove a chunk of the sagas that finished before the cutoff, and return how many were dealt with.

    A chunk that was cut short by its bytes counts as a full one.
    """
    expired = Saga.objects.filter(expires_from__lt=cutoff).order_by("expires_from")
    candidates = list(expired.values_list("id", "series_id")[:_CHUNK_ROWS])
    if not candidates:
        return 0
    footprints = record_rows.footprints_of_sagas([saga_id for saga_id, _ in candidates])
    chunk = candidates[: len(_first_removable([saga_id for saga_id, _ in candidates], footprints))]
    with unit_of_work() as uow:
        _lock_ids(uow, [saga_id for saga_id, _ in chunk])
        series_ids = run_rows.lock_series({series_id for _, series_id in chunk if series_id}, skip_locked=True)
        ids = [saga_id for saga_id, series_id in chunk if series_id is None or series_id in series_ids]
        locked = saga_rows.lock_by_id(ids, skip_locked=True)
        # A record may have arrived since the ids were read.
        sagas = [load_saga(uow.definitions, row) for row in locked if (row.expires_from or cutoff) < cutoff]
        # A letter that no saga has claimed yet keeps none from expiring, but its record is stored under one. That
        # saga's retention starts again, as does that of one which lacks a record.
        keys = [key for saga in sagas for key in saga.summary.blocked_steps]
        waiting_letters = DeadLetter.objects.filter(key__in=keys, status__in=WAITING_STATUSES)
        waiting_keys = set(waiting_letters.values_list("key", flat=True))
        incomplete = incomplete_sagas(uow.definitions)
        removable = []
        for saga in sagas:
            if waiting_keys.isdisjoint(saga.summary.blocked_steps) and saga.row.id not in incomplete:
                removable.append(saga)
            else:
                uow.open(saga.row).row.stored_at = uow.now
        if with_letters := [saga.row.id for saga in removable if saga.summary.blocked_steps]:
            letter_rows.delete(DeadLetter.objects.filter(saga_id__in=with_letters))
        runs = [saga for saga in removable if saga.row.run_start is not None]
        long_removed = [saga.row for saga in runs if not saga.row.external_id]
        _replace_with_tombstones(uow, [saga for saga in removable if saga.row.run_start is None])
        _empty_runs(uow, [saga for saga in runs if saga.row.external_id], cutoff, tombstones_kept)
        _delete_first_runs(long_removed, cutoff, min(tombstones_kept, _RECHECK_REMOVED_RUN))
        run_rows.delete_unused_series(series_ids)
    return _CHUNK_ROWS if sagas and len(chunk) < len(candidates) else len(sagas)


def _lock_ids(uow: UnitOfWork, saga_ids: list[int]) -> None:
    """Keep ingest from following a link to one of these sagas while the link is being removed."""
    if types := [name for name, definition in uow.definitions.followed.items() if definition.renames]:
        alias_rows.lock_and_load(
            set(Saga.objects.filter(id__in=saga_ids, type__in=types).values_list("type", FOLDED_ID))
        )


def _first_removable(ids: list[int], footprints: dict[int, int]) -> list[int]:
    """Return the first of these sagas or records, as far as one transaction can remove their bytes."""
    sizes = ((id_, footprints.get(id_, 0)) for id_ in ids)
    return record_rows.fitting(sizes, _CHEAPER_THAN_FOLDING * workload.MAX_WEIGHT)


def _replace_with_tombstones(uow: UnitOfWork, sagas: list[LoadedSaga]) -> None:
    """Delete these sagas with their records, and leave a tombstone under each of their ids."""
    tombstones: dict[str, tombstone_rows.Remains] = {}
    linked: set[SagaKey] = set()
    for saga, external_ids in zip(sagas, all_ids_of(sagas), strict=True):
        row = saga.row
        uow.metrics.adjust_saga_gauges(row, -1)
        if row.state == NO_SIGNAL:
            continue
        remains = saga_rows.remains_of(row, _what_stays(saga))
        for external_id in external_ids:
            tombstones[tombstone_digest((row.type, external_id))] = remains
        if len(external_ids) > 1:
            linked.update((row.type, external_id) for external_id in external_ids)
    alias_rows.delete(linked)
    tombstone_rows.save(tombstones, uow.now)
    saga_rows.delete([saga.row.id for saga in sagas])


def _what_stays(saga: LoadedSaga) -> Bookkeeping:
    signals, _ = attribute_replies(saga.definition, saga.summary)
    return Bookkeeping(
        counted=saga.bookkeeping.counted,
        inherited=signals,
        ended_under=saga.row.definition_version,
        resolved_as=saga.bookkeeping.resolved_as,
    )


def _empty_runs(uow: UnitOfWork, runs: list[LoadedSaga], cutoff: Micros, kept_for: Micros) -> None:
    """Make each run's row its own tombstone, with no id. It keeps its span and number, which the other runs need."""
    emptied = []
    for saga in runs:
        row = saga.row
        uow.metrics.adjust_saga_gauges(row, -1)
        bookkeeping = _what_stays(saga)
        tombstone = SagaRow(row.id, row.type, "", 0, resolved_at=row.resolved_at, version=row.version)
        tombstone.summary, tombstone.bookkeeping = pack(Summary(bookkeeping.inherited)), pack(bookkeeping)
        tombstone.definition_version = row.definition_version
        tombstone.series_id, tombstone.run_ordinal = row.series_id, row.run_ordinal
        tombstone.run_start, tombstone.run_end = row.run_start, row.run_end
        _keep_for(tombstone, kept_for, cutoff)
        emptied.append(tombstone)
    saga_rows.delete_contents([row.id for row in emptied])
    saga_rows.save(emptied)


def _delete_first_runs(tombstones: list[SagaRow], cutoff: Micros, recheck_after: Micros) -> None:
    """Delete those of these runs' tombstones that no other run comes before, so that a series never has a gap."""
    first_starts: dict[int, Micros | None] = {}
    deleted = []
    kept = []
    for row in sorted(tombstones, key=lambda row: row.run_start or BEGINNING):
        series_id = row.series_id or 0
        if row.run_start == first_starts.get(series_id, BEGINNING):
            first_starts[series_id] = row.run_end
            deleted.append(row.id)
        else:
            _keep_for(row, recheck_after, cutoff)
            kept.append(row)
    saga_rows.save(kept)
    saga_rows.delete(deleted)
    for series_id, start in first_starts.items():
        if start is not None:
            run_rows.make_first(series_id, start)


def _keep_for(row: SagaRow, span: Micros, cutoff: Micros) -> None:
    """Date a row so that it expires this long from now."""
    row.stored_at = row.expires_from = cutoff + span


def _remove_orphan_letters(cutoff: Micros) -> int:
    """Remove a chunk of the orphan letters that were closed before the cutoff, and return how many."""
    old = DeadLetter.objects.filter(saga__isnull=True, status__in=CLOSED_STATUSES, changed_at__lt=cutoff)
    if not old.exists():
        return 0
    with write_transaction():
        ids = list(old.select_for_update(skip_locked=True).values_list("id", flat=True)[:_CHUNK_ROWS])
        StoredRecord.objects.filter(letter_id__in=ids, saga__isnull=True).delete()
        letter_rows.delete(DeadLetter.objects.filter(id__in=ids))
    return len(ids)


def _remove_unassigned_records(outcome: str, cutoff: Micros, *, is_early: bool = False) -> int:
    """Remove a chunk of the old unmatched or unreadable records, and return its size.

    One that is an orphan letter's original stays for as long as that letter, because a retry sends its bytes.
    `is_early` says that sagas are kept longer, so that a rebuild would miss these records.
    """
    orphans = DeadLetter.objects.filter(saga__isnull=True, original_record__isnull=False)
    removable = StoredRecord.objects.filter(saga__isnull=True).exclude(id__in=orphans.values("original_record_id"))
    # Ids rise with the time of storing, so only the oldest need looking at.
    oldest = removable.filter(outcome=outcome).order_by("id")
    first_stored_at = oldest.values_list("stored_at", flat=True).first()
    if not first_stored_at or first_stored_at >= cutoff:
        return 0
    candidates = oldest.values_list("id", "stored_at")[:_CHUNK_UNASSIGNED]
    ids = [record_id for record_id, stored_at in candidates if stored_at < cutoff]
    chunk = _first_removable(ids, record_rows.footprints(ids))
    if outcome == "unmatched":
        _delete_unmatched(chunk, are_discarded=is_early)
    else:
        with write_transaction():
            record_rows.delete(chunk)
    return _CHUNK_ROWS if len(chunk) < len(ids) else len(ids)


def _remove_samples(cutoff: Micros) -> int:
    """Remove a chunk of the samples that are old, or that newer ones of their topic replace, and return its size."""
    ids = [
        record_id
        for newest_first in unmatched_rows.samples().values()
        for rank, (record_id, stored_at) in enumerate(newest_first)
        if rank >= SAMPLES_PER_TOPIC or stored_at < cutoff
    ][:_CHUNK_ROWS]
    if ids:
        _delete_unmatched(ids, are_discarded=False)  # They were counted as that when they were taken.
    return len(ids)


def _delete_unmatched(ids: list[int], *, are_discarded: bool) -> None:
    """Delete those of these records that are still unmatched, and take them out of the gauges."""
    with write_transaction():
        deltas = MetricDeltas(clock.now())
        unmatched = unmatched_rows.count_stored(deltas, ids, -1)
        for _, topic in unmatched if are_discarded else ():
            deltas.count(UNMATCHED_DISCARDED, topic)
        record_rows.delete([record_id for record_id, _ in unmatched])
        deltas.save()


def _remove_metrics_and_tombstones(now: Micros, cutoff: Micros, tombstones_kept: Micros) -> int:
    """Remove old rollups, old tombstones and the gauges of empty letter groups, and return the larger chunk's size."""
    rollup_ids: list[int] = []
    for grain, oldest in ((MINUTE, now - MINUTES_KEPT), (HOUR, min(cutoff, now - _HOURS_KEPT))):
        # In the index's order, or PostgreSQL would read the whole table in the hope of an early hit.
        old = Rollup.objects.filter(grain=grain, series__in=SERIES, start__lt=oldest).order_by("series", "start")
        rollup_ids += old.values_list("id", flat=True)[:_CHUNK_ROWS]
    old_tombstones = Tombstone.objects.filter(removed_at__lt=now - tombstones_kept)
    digests = list(old_tombstones.values_list("digest", flat=True)[:_CHUNK_ROWS])
    empty_gauges = StoredCounter.objects.filter(name=WAITING_LETTERS, value=0)
    if rollup_ids or digests or empty_gauges.exists():
        with write_transaction():
            metrics.delete_rollups(rollup_ids)
            tombstone_rows.delete(digests)
            locked_gauges = empty_gauges.select_for_update(skip_locked=True)
            metrics.delete_counters(list(locked_gauges.values_list("id", flat=True)))
    return max(len(rollup_ids), len(digests))
