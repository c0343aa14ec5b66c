"""Removes what has ended and grown old, in short transactions. Open sagas, open letters and the audit log stay."""

from saga_monitor.domain.letters import CLOSED_STATUSES, WAITING_STATUSES
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.times import DAY, HOUR, MINUTE, Micros
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids, load_saga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import clock, saga_rows, sql
from saga_monitor.store.metrics import COHORT, MINUTES_KEPT, SAGA_DURATION, STEP_DURATION, WAITING_LETTERS
from saga_monitor.store.models import (
    Alias,
    DeadLetter,
    Finding,
    Rebuild,
    Rollup,
    Saga,
    SearchTerm,
    StoredCounter,
    StoredRecord,
    Tombstone,
)
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.saga_rows import Bookkeeping, pack, tombstone_digest
from saga_monitor.store.transactions import write_transaction

_CHUNK = 1000
_TOMBSTONES_KEPT = 365 * DAY
_HOURS_KEPT = 400 * DAY
_SERIES = (COHORT, SAGA_DURATION, STEP_DURATION)


def apply_retention(retention: Micros) -> bool:
    """One round. Says whether more is waiting."""
    # During a rebuild a record that looks unmatched may be about to join an open saga.
    if Rebuild.objects.exists():
        return False
    now = clock.now()
    cutoff = now - retention
    removed = [_remove_sagas(cutoff), _remove_stray_letters(cutoff), _remove_loose_records(cutoff)]
    return max(*removed, _remove_figures(now, cutoff)) >= _CHUNK


def _remove_sagas(cutoff: Micros) -> int:
    old = Saga.objects.filter(expires_from__lt=cutoff).order_by("expires_from")
    ids = list(old.values_list("id", flat=True)[:_CHUNK])
    if not ids:
        return 0
    with unit_of_work() as uow:
        rows = [row for row in saga_rows.lock_by_id(ids, skip_locked=True) if (row.expires_from or cutoff) < cutoff]
        sagas = [load_saga(uow.definitions, row) for row in rows]
        # A letter that no saga has claimed yet is counted in none, but its record is kept by one.
        keys = [key for saga in sagas for key in saga.summary.blocked_steps]
        waiting = set(
            DeadLetter.objects.filter(key__in=keys, status__in=WAITING_STATUSES).values_list("key", flat=True)
        )
        spared = [saga for saga in sagas if not waiting.isdisjoint(saga.summary.blocked_steps)]
        for saga in spared:
            uow.open(saga.row).row.stored_at = uow.now
        _bury(uow, [saga for saga in sagas if saga.row.id not in uow.sagas])
    return len(rows)


def _bury(uow: UnitOfWork, sagas: list[LoadedSaga]) -> None:
    ids = [saga.row.id for saga in sagas]
    tombstones: dict[str, sql.Row] = {}
    for saga in sagas:
        row = saga.row
        uow.metrics.place(row, -1)
        if row.state != NO_SIGNAL:
            bookkeeping = pack(
                Bookkeeping(saga.bookkeeping.counted, set(), attribute_replies(saga.definition, saga.summary)[0])
            )
            known_ids = all_ids(saga.definition, row.external_id)
            tombstones |= {
                tombstone_digest((row.type, id_)): (uow.now, row.resolved_at, bookkeeping) for id_ in known_ids
            }
            if len(known_ids) > 1:
                Alias.objects.filter(saga_type=row.type, alias__in=known_ids).delete()
    sql.delete(Tombstone, "digest", list(tombstones))
    columns = ("digest", "removed_at", "resolved_at", "bookkeeping")
    sql.insert(Tombstone, columns, [(digest, *rest) for digest, rest in tombstones.items()])
    if with_letters := [saga.row.id for saga in sagas if saga.summary.blocked_steps]:
        DeadLetter.objects.filter(saga_id__in=with_letters).delete()
    for model in (StoredRecord, SearchTerm, Finding):
        sql.delete(model, "saga_id", ids)
    sql.delete(Saga, "id", ids)


def _remove_stray_letters(cutoff: Micros) -> int:
    old = DeadLetter.objects.filter(saga__isnull=True, status__in=CLOSED_STATUSES, changed_at__lt=cutoff)
    if not old.exists():
        return 0
    with write_transaction():
        ids = list(old.select_for_update(skip_locked=True).values_list("id", flat=True)[:_CHUNK])
        StoredRecord.objects.filter(letter_id__in=ids, saga__isnull=True).delete()
        DeadLetter.objects.filter(id__in=ids).delete()
    return len(ids)


def _remove_loose_records(cutoff: Micros) -> int:
    most = 0
    for outcome in ("unmatched", "unreadable"):
        # Ids rise with the time of storing, so only the oldest need looking at.
        oldest = StoredRecord.objects.filter(saga__isnull=True, outcome=outcome).order_by("id")
        if (oldest.values_list("stored_at", flat=True).first() or cutoff) >= cutoff:
            continue
        ids = [id_ for id_, stored_at in oldest.values_list("id", "stored_at")[: 5 * _CHUNK] if stored_at < cutoff]
        with write_transaction():
            sql.delete(StoredRecord, "id", ids)
        most = max(most, len(ids))
    return most


def _remove_figures(now: Micros, cutoff: Micros) -> int:
    rollups: list[int] = []
    for grain, oldest in ((MINUTE, now - MINUTES_KEPT), (HOUR, min(cutoff, now - _HOURS_KEPT))):
        # In the index's order, or PostgreSQL would read the whole table in the hope of an early hit.
        old = Rollup.objects.filter(grain=grain, series__in=_SERIES, start__lt=oldest).order_by("series", "start")
        rollups += old.values_list("id", flat=True)[:_CHUNK]
    old_tombstones = Tombstone.objects.filter(removed_at__lt=now - _TOMBSTONES_KEPT)
    tombstones = list(old_tombstones.values_list("digest", flat=True)[:_CHUNK])
    emptied = StoredCounter.objects.filter(name=WAITING_LETTERS, value=0)
    if rollups or tombstones or emptied.exists():
        with write_transaction():
            sql.delete(Rollup, "id", rollups)
            sql.delete(Tombstone, "digest", tombstones)
            sql.delete(
                StoredCounter, "id", list(emptied.select_for_update(skip_locked=True).values_list("id", flat=True))
            )
    return max(len(rollups), len(tombstones))
