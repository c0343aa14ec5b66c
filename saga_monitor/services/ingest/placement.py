"""Gives a dead letter to the saga of the record at the position that it names.

A letter first goes where its own copy says. Nearly always its original is among that saga's records, the fold finds it
there, and nothing here runs. For the other letters the store is searched. One whose original is not found is marked as
awaiting that position, and is placed by the batch that stores the record.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.event import Event, MatchResult
from saga_monitor.domain.letters import orphan_key
from saga_monitor.domain.outlines import outline_record, outline_result
from saga_monitor.domain.record import Record, RecordPosition
from saga_monitor.domain.runs import run_time
from saga_monitor.domain.times import Micros
from saga_monitor.services.ingest import aliases
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.runs import open_runs_at, refold_any
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import record_positions, record_rows, saga_rows
from saga_monitor.store.models.records import PLACED
from saga_monitor.store.record_rows import Assignment, RecordRow


class Placement(NamedTuple):
    """Says where a dead letter belongs, once its original is found."""

    result: MatchResult
    """It may be an outline."""
    original: RecordRow
    """It may only be skimmed."""
    outline: Record
    """The original's times and short headers."""

    @property
    def moves(self) -> bool:
        """Whether that is elsewhere than its own copy says."""
        return bool(self.result.original and self.result.original.placed)

    def run_time(self, event: Event) -> Micros:
        """Return the time that decides the run of one of the result's events."""
        return run_time(event, self.outline if event.original else None)


def find_placements(
    catalog: Catalog, rows: Sequence[RecordRow], results: Mapping[int, MatchResult]
) -> dict[int, Placement]:
    """Find the stored originals of those rows that are dead letters, and mark the others as awaiting theirs.

    `results` says what each row is by its own content, in outline for a skimmed row. Both mappings are by row id.
    """
    positions = {row.id: position for row in rows if (position := _followed_position(catalog, results[row.id]))}
    letters = [row for row in rows if row.id in positions]
    if not letters:
        return {}
    placements: dict[int, Placement] = {}

    def consider(candidates: Iterable[RecordRow]) -> set[RecordPosition]:
        """Place the letters whose original is among the candidates, and return the positions that are still wanted."""
        by_position: dict[RecordPosition, list[RecordRow]] = defaultdict(list)
        for candidate in candidates:
            by_position[candidate.record.position].append(candidate)
        for row in letters:
            there = None if row.id in placements else by_position.get(positions[row.id])
            if there and (placement := _placement(catalog, row, results[row.id], there)):
                placements[row.id] = placement
        return {position for row_id, position in positions.items() if row_id not in placements}

    saga_ids = {row.saga_id for row in letters if row.saga_id}
    if wanted := consider(record_positions.in_sagas(saga_ids, set(positions.values()))):
        imported = any(row.imported for row in letters)
        record_positions.search(wanted, consider, near=max(row.id for row in letters), imported=imported)
    record_positions.mark_awaiting(
        {row_id: None if row_id in placements else position for row_id, position in positions.items()}
    )
    return placements


def _placement(catalog: Catalog, row: RecordRow, result: MatchResult, there: list[RecordRow]) -> Placement | None:
    """Place one letter, if its original is among the records at the position that it names."""
    if row.is_skimmed:
        result = next((catalog.read(whole.record) for whole in record_rows.whole([row])), result)
    records = {whole.id: whole.record for whole in record_rows.whole(there)}
    result, record = catalog.place(result, records.values())
    if record is None:
        return None
    original = next(candidate for candidate in there if records.get(candidate.id) is record)
    return Placement(outline_result(result) if row.is_skimmed else result, original, outline_record(record))


def _match(catalog: Catalog, rows: Sequence[RecordRow]) -> dict[int, MatchResult]:
    """Say what each row is by its own content, by its id. A skimmed row gives an outline."""
    skimmed = {row.id for row in rows if row.is_skimmed}
    results = ((row.id, catalog.read(row.record)) for row in record_rows.whole(rows))
    return {row_id: outline_result(result) if row_id in skimmed else result for row_id, result in results}


def place_letters(uow: UnitOfWork, batch: Batch, orphan_ids: Collection[int]) -> None:
    """Place the batch's letters that lack their originals, and the earlier ones whose originals it holds.

    Call it once the batch is stored and its sagas are folded. It also brings the orphan letters up to date.
    """
    catalog = uow.definitions.catalog
    new_rows = _new_rows_without_original(uow, batch, orphan_ids)
    rows = [*new_rows, *_rows_awaiting(batch)]
    results = _match(catalog, rows)
    rows = [row for row in rows if row.id in results]
    placements = find_placements(catalog, rows, results)
    moving = [(row, placed) for row in rows if (placed := placements.get(row.id)) and placed.moves]
    orphans = set(orphan_ids)
    orphans |= {row.letter_id for row in rows if row.id in placements and row.letter_id and not row.saga_id}
    if moving:
        orphans |= _move(uow, moving, {row.id for row in new_rows})
    _move_between_runs(uow, [(row, placed) for row in rows if (placed := placements.get(row.id)) and not placed.moves])
    if orphans:
        uow.letters.update_orphans(orphans, [placed.original for placed in placements.values()])


def _followed_position(catalog: Catalog, result: MatchResult) -> RecordPosition | None:
    """Return the position that a dead letter names, if the monitor reads that topic."""
    original = result.original
    return original.position if original and original.topic in catalog.topics else None


def _new_rows_without_original(uow: UnitOfWork, batch: Batch, orphan_ids: Collection[int]) -> list[RecordRow]:
    """Return the rows of the batch's letters that name a position at which their own saga has no such record."""
    if not batch.origins:
        return []
    rows = []
    for saga in uow.sagas.values():
        if refolded := saga.refolded:
            attempts = [refolded.rows[event.stored_as] for letter in refolded.letters for event in letter.unlocated]
            rows += [row for row in attempts if row.letter_id is None]
    if orphan_ids:
        new = {
            (stream_id, entry.record.offset)
            for stream_id, partition in batch.partitions.items()
            for entry in partition.entries
            if entry.match_result
        }
        rows += [row for row in record_rows.skim_letters(orphan_ids) if (row.stream_id, row.record.offset) in new]
    return rows


def _rows_awaiting(batch: Batch) -> list[RecordRow]:
    """Return the earlier letters' rows that await a position which the batch holds."""
    if not (batch.definitions.catalog.letter_topics and record_positions.any_awaiting()):
        return []
    stored = {entry.record.position for partition in batch.partitions.values() for entry in partition.entries}
    return record_positions.awaiting(stored)


def _move_between_runs(uow: UnitOfWork, placed: list[tuple[RecordRow, Placement]]) -> None:
    """Move the letters that have the right id, but whose originals turn out to be in another of its runs."""
    runs = _open_runs_of(uow, placed)
    moving = [row for row, _ in placed if row.saga_id and row.id in runs and runs[row.id].row.id != row.saga_id]
    if moving:
        sources = [uow.open(row) for row in saga_rows.lock_by_id({row.saga_id or 0 for row in moving})]
        record_rows.move([(row.id, runs[row.id].row.id) for row in moving])
        refold_any(uow, [*sources, *(runs[row.id] for row in moving)])


def _open_runs_of(uow: UnitOfWork, placed: list[tuple[RecordRow, Placement]]) -> dict[int, LoadedSaga]:
    """Open the run of each letter's original, where its type has runs, and return it by the letter's row id."""
    places = {
        row.id: (event.key, placement.run_time(event))
        for row, placement in placed
        if (event := placement.result.letter_event) and event.definition.reused_ids
    }
    runs = open_runs_at(uow, places.values())
    return {row_id: runs[place] for row_id, place in places.items()}


def _move(uow: UnitOfWork, placed: list[tuple[RecordRow, Placement]], new_ids: set[int]) -> set[int]:
    """Move letters' rows to the sagas that their originals decided on, and return the orphan letters that gain one."""
    moves = [(row, placement.result) for row, placement in placed]
    runs = _open_runs_of(uow, placed)
    holders = {row.id: result.letter_event for row, result in moves if result.letter_event}
    aliases.apply_renames([event for event in holders.values() if event.definition.renames])
    keys = {event.key for row_id, event in holders.items() if row_id not in runs}
    open_keys = {saga.row.key for saga in uow.sagas.values() if not saga.row.series_id}
    targets = saga_rows.lock_or_create(keys - open_keys, uow.now)
    sources = saga_rows.lock_by_id({row.saga_id for row, _ in moves if row.saga_id} - uow.sagas.keys())
    for saga_row in (*targets.values(), *sources):
        uow.open(saga_row)
    sagas = {saga.row.key: saga for saga in uow.sagas.values() if not saga.row.series_id}
    uow.letters.release([row.letter_id for row, _ in moves if row.letter_id])

    orphan_keys = {row.id: orphan_key(result.orphan) for row, result in moves if result.orphan}
    earlier_ids = {
        orphan_keys[row.id]: row.letter_id
        for row, _ in moves
        if row.id in orphan_keys and row.letter_id and uow.letters.by_id[row.letter_id].attempts == 1
    }
    orphan_ids = uow.letters.lock_or_create_orphans(set(orphan_keys.values()), earlier_ids) if orphan_keys else {}
    for letter_id in earlier_ids.values():
        uow.letters.by_id[letter_id].unplaced = False  # Its original has settled that it belongs to no saga.

    changed = {row.saga_id for row, _ in moves if row.saga_id}
    assignments = []
    for row, _ in moves:
        if event := holders.get(row.id):
            saga = runs.get(row.id) or sagas[event.key]
            saga.row.stored_at = uow.now
            changed.add(saga.row.id)
            # A new row that only looked like an attempt of an older orphan letter takes nothing of that letter along.
            is_mistaken = row.id in new_ids and row.letter_id and uow.letters.by_id[row.letter_id].attempts
            assignments.append(Assignment(row.id, saga.row.id, None if is_mistaken else row.letter_id, PLACED, ""))
        else:
            assignments.append(Assignment(row.id, None, orphan_ids[orphan_keys[row.id]], "matched", ""))
    _delete_second_rows([row for row, _ in moves], assignments)
    record_rows.reassign(assignments)
    refold_any(uow, [uow.sagas[saga_id] for saga_id in changed])
    return {orphan_ids[key] for key in orphan_keys.values()}


def _delete_second_rows(rows: list[RecordRow], assignments: list[Assignment]) -> None:
    """Delete the row that a saga already has for a letter which is moving to it, because the letter is its signal."""
    arriving = {
        (assignment.saga_id, row.stream_id, row.record.offset): row.id
        for row, assignment in zip(rows, assignments, strict=True)
    }
    saga_ids = {assignment.saga_id for assignment in assignments if assignment.saga_id}
    present = record_positions.in_sagas(saga_ids, {row.record.position for row in rows})
    record_rows.delete(
        [row.id for row in present if arriving.get((row.saga_id, row.stream_id, row.record.offset), row.id) != row.id]
    )
