"""Folds the stored records again under changed definitions, a chunk at a time and beside ingest.

First each record is matched again and moved to its sagas; then each saga is folded from its records. A saga's row
is never deleted here, so its counters and its resolution stay, or pass to the row that takes all its records. Every
chunk can be done twice.
"""

from collections import defaultdict
from dataclasses import dataclass

from django.db import DatabaseError
from django.db.models import Exists, Max, OuterRef
from msgspec.structs import replace

from saga_monitor.domain.event import MatchResult, SagaKey
from saga_monitor.domain.letters import orphan_key
from saga_monitor.domain.runs import run_time
from saga_monitor.domain.times import MILLISECOND, kafka_time
from saga_monitor.live.changes import Subject
from saga_monitor.services.ingest import aliases, workload
from saga_monitor.services.ingest.heirs import follow_records, join_late_heirs
from saga_monitor.services.ingest.held_records import ended_on_earlier_versions, held_records, without_type
from saga_monitor.services.ingest.placement import Placement, find_placements
from saga_monitor.services.ingest.runs import open_runs_at, refold_any
from saga_monitor.services.ingest.search_terms import NewTerms
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, refold
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.services.unit_of_work.versions import is_on_earlier_version, move_on, move_on_afresh
from saga_monitor.store import record_rows, run_rows, saga_rows, unmatched_rows
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.models import Alias, DeadLetter, Rebuild, Saga, StoredRecord
from saga_monitor.store.models.installation import RebuildPhase
from saga_monitor.store.models.records import PLACED, SAMPLE
from saga_monitor.store.models.sagas import FOLDED_ID
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import Assignment, RecordRow
from saga_monitor.store.saga_rows import SagaRow
from saga_monitor.store.transactions import is_write_conflict

# The most records, or sagas, of one transaction: few enough that ingest never waits long for a lock. Large ones go
# fewer at a time.
_RECORDS = 2000
_CHUNK_SAGAS = 300
_NO_SAGA = 0
"""Stands for "no saga" among the sagas that hold a record."""
_STEPS = {
    RebuildPhase.ALIASES: "Step 1 of 3: linking ids",
    RebuildPhase.RECORDS: "Step 2 of 3: matching the stored records",
    RebuildPhase.SAGAS: "Last step: judging the sagas",
}


@dataclass(frozen=True)
class RebuildProgress:
    """Says how far a rebuild's present phase has come, in ids of records or of sagas."""

    phase: RebuildPhase
    done: int
    total: int

    @property
    def step(self) -> str:
        return _STEPS[self.phase]

    @property
    def text(self) -> str:
        return f"{self.step}, {min(100 * self.done // max(self.total, 1), 100)}%."


def rebuild_progress() -> RebuildProgress | None:
    """Return the progress of the rebuild that is under way, or None if there is none."""
    rebuild = Rebuild.objects.first()
    if rebuild is None:
        return None
    phase = RebuildPhase(rebuild.phase)
    total = Saga.objects.aggregate(last=Max("id"))["last"] if phase is RebuildPhase.SAGAS else rebuild.last_record
    return RebuildProgress(phase, min(rebuild.cursor, total or 0), total or 0)


def advance_rebuild() -> bool:
    """Do one chunk of the rebuild that is under way, if any, and say whether to call again.

    A chunk that conflicts with another writer is rolled back, and the next call repeats it.
    """
    if not Rebuild.objects.exists():
        return False
    try:
        with unit_of_work() as uow:
            aliases.lock_all_aliases(uow.definitions)
            if rebuild := Rebuild.objects.select_for_update().first():
                _PHASES[RebuildPhase(rebuild.phase)](uow, rebuild)
    except DatabaseError as error:
        if not is_write_conflict(error):
            raise
    return True


def _next_records(rebuild: Rebuild, next_phase: RebuildPhase) -> list[RecordRow]:
    """Return the next chunk of records and move the cursor past it. When none is left, begin the next phase."""
    rows = record_rows.in_id_range(rebuild.cursor, rebuild.last_record, _RECORDS)
    if rows:
        rebuild.cursor = rows[-1].id
    else:
        rebuild.phase = next_phase
        rebuild.cursor = 0
    rebuild.save()
    _correct_times(rows)
    return rows


def _correct_times(rows: list[RecordRow]) -> None:
    """Give their true time to the records whose timestamp is in seconds, which earlier releases took for 1970."""
    corrected = []
    for row in rows:
        record = row.record
        time = kafka_time(record.timestamp, row.stored_at)
        if record.time == (record.timestamp or 0) * MILLISECOND and time > record.time:
            row.record = replace(record, time=time)
            corrected.append(row)
    record_rows.save_times(corrected)


def _relink_aliases(uow: UnitOfWork, rebuild: Rebuild) -> None:
    """Store the aliases in one chunk of records. Every alias must be known before any record is moved."""
    if not rebuild.cursor:
        ended = Saga.objects.alias(key=FOLDED_ID).filter(ended_on_earlier_versions(uow.definitions, rebuild.afresh))
        is_still_needed = Exists(ended.filter(type=OuterRef("saga_type"), key=OuterRef("earlier_id")))
        followed = uow.definitions.followed.keys() & rebuild.types
        Alias.objects.filter(~is_still_needed, saga_type__in=followed).delete()
    catalog = uow.definitions.catalog
    has_aliases = any(definition.renames for definition in catalog.definitions.values())
    if not has_aliases:
        rebuild.cursor = rebuild.last_record
    elif not rebuild.cursor:
        _include_newer_records(rebuild)
    rows = _next_records(rebuild, RebuildPhase.RECORDS)
    if has_aliases and not rows:
        _include_newer_records(rebuild)
    events = [event for row in rows if row.outcome != SAMPLE for event in catalog.read(row.record).events]
    aliases.apply_renames([event for event in events if event.alias and event.definition.name in rebuild.types])


def _include_newer_records(rebuild: Rebuild) -> None:
    """Extend the rebuild to all that is stored now. Ingest matched those while some aliases were missing."""
    rebuild.last_record = StoredRecord.objects.aggregate(last=Max("id"))["last"] or rebuild.last_record
    rebuild.save()


def _rematch_records(uow: UnitOfWork, rebuild: Rebuild) -> None:
    """Match one chunk of records again, and give each a row for exactly the sagas that it belongs to."""
    rows = _next_records(rebuild, RebuildPhase.SAGAS)
    # Samples are masked, and would make sagas with most of their records missing.
    rows = [row for row in rows if row.outcome != SAMPLE]
    results = {row.id: uow.definitions.catalog.read(row.record) for row in rows}
    placements = find_placements(uow.definitions.catalog, rows, results)
    results |= {row_id: placement.result for row_id, placement in placements.items()}
    keys = {row_id: {event.key for event in result.events} for row_id, result in results.items()}
    events = [event for result in results.values() for event in result.events]
    aliases.apply_renames([event for event in events if event.definition.renames])
    for row_id, result in results.items():
        keys[row_id].update(event.key for event in result.events)
    held = held_records(uow.definitions, rows, keys, rebuild.afresh)
    results |= {row_id: without_type(results[row_id], saga_type) for row_id, saga_type in held.items()}
    placements = {row_id: placement for row_id, placement in placements.items() if row_id not in held}
    sagas = _lock_owners(uow, results, placements)
    if any(event.definition.reused_ids for event in events):
        rows = record_rows.by_id([row.id for row in rows])  # Until their series were locked, they could change runs.
        sagas |= _resumed_holders(rows, results, sagas)
    owners = {row.id: {sagas[row.id, event.key].id for event in results[row.id].events} for row in rows}
    orphan_ids = _orphan_ids(uow, rows, results)
    placed_in = {
        row_id: sagas[row_id, event.key].id
        for row_id, placement in placements.items()
        if placement.moves and (event := placement.result.letter_event)
    }
    for row in rows:
        if row.id in held and row.saga_id:
            owners[row.id].add(row.saga_id)
            if row.outcome == PLACED:
                placed_in[row.id] = row.saga_id
    _move_records(uow, rows, results, owners, orphan_ids, placed_in)
    uow.letters.update_orphans(set(orphan_ids.values()), [placement.original for placement in placements.values()])
    new_owners = [(row, sagas[row.id, event.key]) for row in rows for event in results[row.id].events]
    follow_records(uow, [row for row in rows if row.saga_id and row.saga_id not in owners[row.id]], new_owners)


def _lock_owners(
    uow: UnitOfWork, results: dict[int, MatchResult], placements: dict[int, Placement]
) -> dict[tuple[int, SagaKey], SagaRow]:
    """Lock or create the saga or the run of each event, and return it by the record's row id and the event's key."""
    events = [(row_id, event) for row_id, result in results.items() for event in result.events]
    places = {
        (row_id, event.key): (
            event.key,
            placements[row_id].run_time(event) if row_id in placements else run_time(event),
        )
        for row_id, event in events
        if event.definition.reused_ids
    }
    runs = open_runs_at(uow, places.values())
    plain = [(row_id, event.key) for row_id, event in events if not event.definition.reused_ids]
    sagas = saga_rows.lock_or_create({key for _, key in plain}, uow.now)
    for saga in sagas.values():
        is_new = saga.version == 0
        if is_new:
            uow.open(saga)
    return {owner: sagas[owner[1]] for owner in plain} | {owner: runs[place].row for owner, place in places.items()}


def _resumed_holders(
    rows: list[RecordRow], results: dict[int, MatchResult], owners: dict[tuple[int, SagaKey], SagaRow]
) -> dict[tuple[int, SagaKey], SagaRow]:
    """Return the run that holds each record which a resumed run may have taken from the run of its time.

    Such a record stays there, since only the parting of the runs in the next phase can tell whose it is.
    """
    elsewhere = {
        (row.id, event.key): row.saga_id
        for row in rows
        for event in results[row.id].events
        if row.saga_id and event.definition.reused_ids and owners[row.id, event.key].id != row.saga_id
    }
    series_ids = run_rows.in_resumed_series(set(elsewhere.values()))
    holders = {row.id: row for row in saga_rows.lock_by_id(series_ids.keys())} if series_ids else {}
    return {
        owner: holders[saga_id]
        for owner, saga_id in elsewhere.items()
        if series_ids.get(saga_id) == owners[owner].series_id
    }


def _move_records(
    uow: UnitOfWork,
    rows: list[RecordRow],
    results: dict[int, MatchResult],
    owners: dict[int, set[int]],
    orphan_ids: dict[int, int],
    placed_in: dict[int, int],
) -> None:
    """Reassign, copy and delete rows until each record has one for each of its owners. The maps are by row id.

    A row whose saga no longer owns the record goes to an owner that lacks one. Failing that, it stays as the
    record's one row with no saga, if the record needs such a row. Otherwise it is deleted. `placed_in` has the saga of
    each letter that goes where its original is.
    """

    def outcome(row: RecordRow, saga_id: int | None) -> str:
        return PLACED if placed_in.get(row.id) == saga_id else "matched"

    retired_sagas = _sagas_of_retired_types(uow, rows)
    holders_by_offset = _holders({saga_id for saga_ids in owners.values() for saga_id in saga_ids})
    reassigned = []
    surplus = []
    copies = []
    for row in rows:
        result = results[row.id]
        holders = holders_by_offset[row.stream_id, row.record.offset]
        lacking = sorted(owners[row.id] - holders)
        holders.update(lacking)
        if row.saga_id in owners[row.id]:
            if row.outcome != outcome(row, row.saga_id):
                reassigned.append(Assignment(row.id, row.saga_id, row.letter_id, outcome(row, row.saga_id), ""))
        elif row.saga_id not in retired_sagas:
            needs_row_with_no_saga = result.orphan or not owners[row.id]
            if lacking:
                is_letter = any(event.original for event in result.events)
                letter_id = row.letter_id if is_letter else None
                saga_id = lacking.pop()
                reassigned.append(Assignment(row.id, saga_id, letter_id, outcome(row, saga_id), ""))
            elif needs_row_with_no_saga and _NO_SAGA not in holders:
                holders.add(_NO_SAGA)
                reassigned.append(Assignment(row.id, None, orphan_ids.get(row.id), result.outcome, result.reason))
            else:
                surplus.append(row.id)
        copies += [
            record_rows.new_row(row.record, row.stream_id, row.stored_at, saga_id, outcome=outcome(row, saga_id))
            for saga_id in lacking
        ]
    unmatched_rows.count_stored(uow.metrics, [row.id for row in rows if row.outcome == "unmatched"], -1)
    record_rows.reassign(reassigned)
    record_rows.delete(surplus)
    record_rows.insert(copies)
    unmatched_rows.count_stored(uow.metrics, [each.id for each in reassigned if each.outcome == "unmatched"], 1)


def _sagas_of_retired_types(uow: UnitOfWork, rows: list[RecordRow]) -> set[int]:
    """Return those of these rows' sagas whose type is retired. It is not matched any more, and keeps what it has."""
    sagas = Saga.objects.filter(id__in={row.saga_id for row in rows}).values_list("id", "type")
    return {saga_id for saga_id, saga_type in sagas if saga_type not in uow.definitions.followed}


def _holders(saga_ids: set[int]) -> dict[tuple[int, int], set[int]]:
    """Return which of these sagas have a row for each record already, by its stream's id and its offset."""
    holders: dict[tuple[int, int], set[int]] = defaultdict(set)
    for _, stream_id, offset, saga_id in record_rows.places_in_sagas(saga_ids):
        holders[stream_id, offset].add(saga_id)
    return holders


def _orphan_ids(uow: UnitOfWork, rows: list[RecordRow], results: dict[int, MatchResult]) -> dict[int, int]:
    """Lock or create a letter for each record that is a dead letter of no saga, and return its id by the row's."""
    keys = {row.id: orphan_key(orphan) for row in rows if (orphan := results[row.id].orphan)}
    earlier_ids = {keys[row.id]: row.letter_id for row in rows if row.id in keys and row.letter_id}
    letter_ids = uow.letters.lock_or_create_orphans(set(keys.values()), earlier_ids)
    for row in rows:
        if row.id in keys and row.saga_id:
            # Its saga goes on, and can no longer say whether a retry is safe.
            uow.letters.by_id[letter_ids[keys[row.id]]].unplaced = True
    return {record_id: letter_ids[key] for record_id, key in keys.items()}


def _refold_sagas(uow: UnitOfWork, rebuild: Rebuild) -> None:
    """Judge one chunk of sagas again, refolding them if records have moved. When none is left, end the rebuild."""
    remaining = Saga.objects.filter(id__gt=rebuild.cursor, type__in=rebuild.types).order_by("id")
    candidates = list(remaining.values_list("id", "type", "series_id", "records")[:_CHUNK_SAGAS])
    ids = workload.first_bearable({saga_id: records for saga_id, _, _, records in candidates})
    if not ids:
        _delete_letters_with_no_record(uow)
        rebuild.delete()
        uow.subjects.add(Subject.LETTERS)
        return
    types_of_series = {series_id: saga_type for _, saga_type, series_id, _ in candidates[: len(ids)] if series_id}
    run_rows.lock_series(types_of_series)
    run_rows.dissolve([id_ for id_, name in types_of_series.items() if not uow.definitions.definition(name).reused_ids])
    sagas = [uow.open(row) for row in saga_rows.lock_by_id(ids)]
    heirs = join_late_heirs(uow, sagas) if rebuild.rematch else []
    _bring_up_to_date(uow, rebuild, sagas)
    refold_any(uow, heirs)
    has_caught_up = len(ids) == len(candidates) < _CHUNK_SAGAS and max(uow.sagas, default=0) <= ids[-1]
    # Any later saga is ingest's, by the new definitions. Under steady traffic there is always one more of those.
    rebuild.cursor = MAX_BIGINT if has_caught_up else ids[-1]
    rebuild.save()


def _bring_up_to_date(uow: UnitOfWork, rebuild: Rebuild, sagas: list[LoadedSaga]) -> None:
    """Move these sagas on to their latest versions where they may, and fold those again whose records may differ."""
    definitions = uow.definitions
    followed = [saga for saga in sagas if saga.row.type in definitions.followed]
    move_on_afresh(definitions, [saga for saga in followed if saga.row.type in rebuild.afresh])
    behind = [saga for saga in followed if is_on_earlier_version(definitions, saga.row)]
    move_on(definitions, behind, reread=rebuild.rematch)
    terms = NewTerms()
    terms.replace(saga for saga in behind if saga.refolded and not saga.row.series_id)
    terms.save()
    # Where a run begins depends on timeouts and the like too.
    refold_any(uow, [saga for saga in followed if saga.row.series_id or (rebuild.rematch and not saga.refolded)])
    retired = [saga for saga in sagas if saga.row.type not in definitions.followed]
    refold(definitions, retired if rebuild.rematch else [])
    for saga in retired:
        if saga.row.stuck:
            # Nothing more is read for it, so nobody can know that it is still waiting.
            saga.row.judged_at = min(saga.row.judged_at, saga.row.started_at)


def _delete_letters_with_no_record(uow: UnitOfWork) -> None:
    """Delete the letters whose topic is no longer a dead-letter topic. One that an operator has touched stays."""
    attempts = StoredRecord.objects.filter(letter_id=OuterRef("id"))
    unused = DeadLetter.objects.filter(~Exists(attempts), saga__isnull=True, mark="", sends__isnull=True)
    letters = list(unused.select_for_update(of=["self"]).order_by("id"))
    for letter in letters:
        uow.metrics.adjust_waiting_letters(letter.saga_type, letter.group, letter.status, -1)
    for ids in in_chunks([letter.pk for letter in letters]):
        DeadLetter.objects.filter(id__in=ids).delete()


_PHASES = {
    RebuildPhase.ALIASES: _relink_aliases,
    RebuildPhase.RECORDS: _rematch_records,
    RebuildPhase.SAGAS: _refold_sagas,
}
