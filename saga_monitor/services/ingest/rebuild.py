"""Folds the stored records again under changed definitions, a chunk at a time and beside ingest.

First each record is matched again and moved to its sagas; then each saga is folded from its records. A saga's row
is never deleted here, so its counters and its resolution stay. Every chunk can be done twice.
"""

from collections import defaultdict
from dataclasses import dataclass

from django.db import DatabaseError
from django.db.models import Exists, Max, OuterRef

from saga_monitor.domain.event import MatchResult, SagaKey
from saga_monitor.domain.letters import orphan_key
from saga_monitor.services.ingest import aliases
from saga_monitor.services.ingest.search_terms import NewTerms
from saga_monitor.services.unit_of_work.loaded_saga import refold
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import record_rows, saga_rows, sql
from saga_monitor.store.columns import escape
from saga_monitor.store.models import Alias, DeadLetter, Rebuild, Saga, StoredRecord
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.transactions import is_write_conflict

_RECORDS = 2000
_SAGAS = 300
_LOOSE = 0
"""Stands for "no saga" among the sagas that hold a record."""


@dataclass(frozen=True)
class RebuildProgress:
    phase: str
    done: int
    total: int


def rebuild_progress() -> RebuildProgress | None:
    rebuild = Rebuild.objects.first()
    if rebuild is None:
        return None
    total = Saga.objects.aggregate(last=Max("id"))["last"] if rebuild.phase == "sagas" else rebuild.last_record
    return RebuildProgress(rebuild.phase, rebuild.cursor, total or 0)


def advance_rebuild() -> bool:
    """Do one chunk of the rebuild that is under way, if any. Says whether more is left."""
    if not Rebuild.objects.exists():
        return False
    try:
        with unit_of_work() as uow:
            aliases.lock_aliases_if_needed(uow.definitions)
            if rebuild := Rebuild.objects.select_for_update().first():
                _PHASES[rebuild.phase](uow, rebuild)
    except DatabaseError as error:
        if not is_write_conflict(error):
            raise
    return True


def _next_records(rebuild: Rebuild, then: str) -> list[RecordRow]:
    rows = record_rows.where("id > ? AND id <= ? ORDER BY id LIMIT ?", rebuild.cursor, rebuild.last_record, _RECORDS)
    rebuild.phase, rebuild.cursor = (rebuild.phase, rows[-1].id) if rows else (then, 0)
    rebuild.save()
    return rows


def _relink_aliases(uow: UnitOfWork, rebuild: Rebuild) -> None:
    """Every rename must be known before any record is moved."""
    if not rebuild.cursor:
        Alias.objects.filter(saga_type__in=rebuild.types).delete()
    catalog = uow.definitions.catalog
    if not any(definition.renames for definition in catalog.definitions.values()):
        rebuild.cursor = rebuild.last_record
    events = [event for row in _next_records(rebuild, "records") for event in catalog.read(row.record).events]
    aliases.apply_renames([event for event in events if event.alias and event.definition.name in rebuild.types])


def _rematch_records(uow: UnitOfWork, rebuild: Rebuild) -> None:
    rows = _next_records(rebuild, "sagas")
    catalog = uow.definitions.catalog
    readings = {row.id: catalog.read(row.record) for row in rows}
    aliases.apply_renames([e for reading in readings.values() for e in reading.events if e.definition.renames])
    sagas = saga_rows.lock_or_create({key for reading in readings.values() for key in _keys(reading)}, uow.now)
    for saga in sagas.values():
        if not saga.version:
            uow.open(saga)
    owner_types = dict(Saga.objects.filter(id__in={row.saga_id for row in rows}).values_list("id", "type"))
    # A retired type is not matched any more, and keeps what it has.
    kept = {id_ for id_, saga_type in owner_types.items() if saga_type not in catalog.definitions}
    wanted = {row.id: {sagas[key].id for key in _keys(readings[row.id])} for row in rows}
    held = _links({saga_id for ids in wanted.values() for saga_id in ids})
    orphans = _orphan_ids(uow, rows, readings)

    moved: list[sql.Row] = []
    copies, spare = [], []
    for row in rows:
        reading, place = readings[row.id], (row.stream_id, row.record.offset)
        missing = sorted(wanted[row.id] - held[place])
        held[place].update(missing)
        if row.saga_id not in wanted[row.id] | kept:
            if missing:
                is_letter = any(event.original for event in reading.events)
                moved.append((row.id, missing.pop(), row.letter_id if is_letter else None, "matched", ""))
            elif (wanted[row.id] and not reading.orphan) or _LOOSE in held[place]:
                spare.append(row.id)
            else:
                held[place].add(_LOOSE)
                moved.append((row.id, None, orphans.get(row.id), reading.outcome, escape(reading.reason)))
        copies += [record_rows.new_row(row.record, row.stream_id, row.stored_at, saga_id) for saga_id in missing]
    sql.update(StoredRecord, ("id", "saga_id", "letter_id", "outcome", "reason"), moved)
    sql.delete(StoredRecord, "id", spare)
    record_rows.insert(copies)
    uow.letters.follow_orphans(set(orphans.values()))


def _keys(reading: MatchResult) -> list[SagaKey]:
    return [(event.definition.name, event.saga_id) for event in reading.events]


def _links(saga_ids: set[int]) -> dict[tuple[int, int], set[int]]:
    """Which of these sagas hold each record already."""
    links: dict[tuple[int, int], set[int]] = defaultdict(set)
    where = f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL"
    for stream_id, offset, saga_id in sql.select(StoredRecord, ("stream_id", "offset", "saga_id"), where, [*saga_ids]):
        links[stream_id, offset].add(saga_id)
    return links


def _orphan_ids(uow: UnitOfWork, rows: list[RecordRow], readings: dict[int, MatchResult]) -> dict[int, int]:
    """By record: the letter that it is an attempt of, where that fits no saga."""
    keys = {row.id: orphan_key(orphan) for row in rows if (orphan := readings[row.id].orphan)}
    earlier = {keys[row.id]: row.letter_id for row in rows if row.id in keys and row.letter_id}
    ids = uow.letters.orphans(set(keys.values()), earlier)
    return {record_id: ids[key] for record_id, key in keys.items()}


def _refold_sagas(uow: UnitOfWork, rebuild: Rebuild) -> None:
    later = Saga.objects.filter(id__gt=rebuild.cursor, type__in=rebuild.types).order_by("id")
    ids = list(later.values_list("id", flat=True)[:_SAGAS])
    if not ids:
        _drop_letters_with_no_record(uow)
        rebuild.delete()
        uow.subjects.add("letters")
        return
    sagas = [uow.open(row) for row in saga_rows.lock_by_id(ids)]
    if rebuild.rematch:
        refold(uow.definitions, sagas)
        terms = NewTerms()
        terms.collect_afresh(sagas)
        terms.save()
    rebuild.cursor = ids[-1]
    rebuild.save()


def _drop_letters_with_no_record(uow: UnitOfWork) -> None:
    """Their topic is no longer a dead-letter topic. One that an operator has touched stays."""
    attempts = StoredRecord.objects.filter(letter_id=OuterRef("id"))
    unused = DeadLetter.objects.filter(~Exists(attempts), saga__isnull=True, mark="", sends__isnull=True)
    letters = list(unused.select_for_update(of=["self"]).order_by("id"))
    for letter in letters:
        uow.metrics.place_letter(letter.saga_type, letter.group, letter.status, -1)
    for ids in in_chunks([letter.pk for letter in letters]):
        DeadLetter.objects.filter(id__in=ids).delete()


_PHASES = {"aliases": _relink_aliases, "records": _rematch_records, "sagas": _refold_sagas}
