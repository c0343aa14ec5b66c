"""Parts stored runs again after their records have changed.

It begins with a changed run, and goes on only until a run starts where a stored one does: all after that stays as it
is. A row stays with the run that has its opening, so what operators did to it follows when bounds and numbers move.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.runs import BEGINNING, ResumedSpan, Run, may_open, resumed_span, run_at, run_time, split_runs
from saga_monitor.domain.shape import ENDED_STATES
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import Micros
from saga_monitor.services.ingest.search_terms import NewTerms
from saga_monitor.services.ingest.succession import hand_over, move_resends
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, events_of, set_history, skim_histories
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.services.unit_of_work.versions import is_on_earlier_version, move_on
from saga_monitor.store import record_rows, run_rows
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.saga_rows import Bookkeeping, SagaRow, unpack_bookkeeping


@dataclass
class LockedRuns:
    """Holds those runs of one id that the unit of work has locked."""

    key: SagaKey
    series_id: int
    resumed: ResumedSpan | None = None
    rows: list[SagaRow] = field(default_factory=list)
    """The earliest first."""

    def add(self, uow: UnitOfWork, row: SagaRow) -> None:
        """Add a row that was just locked, unless it is here already."""
        index = bisect_left(self.rows, _start(row), key=_start)
        if index == len(self.rows) or self.rows[index].id != row.id:
            self.rows.insert(index, uow.sagas[row.id].row if row.id in uow.sagas else row)

    def may_be_resumed_at(self, time: Micros) -> bool:
        """Say whether a record of this time may go to a resumed run, or change what such a run takes."""
        return self.resumed is not None and time <= self.resumed.end

    def at(self, time: Micros) -> SagaRow:
        """Return the run of this time, which must be one of the times that were locked."""
        return self.rows[max(bisect_right(self.rows, time, key=_start) - 1, 0)]


class _Stretch(NamedTuple):
    """Some consecutive runs of an id: their rows as stored, and the runs that their records now make."""

    series: LockedRuns
    rows: list[SagaRow]
    runs: list[Run]
    end: Micros | None
    """The start of the stored run that follows."""


def part_again(uow: UnitOfWork, changes: Sequence[tuple[LockedRuns, set[int]]], *, adopted: bool = False) -> None:
    """Part each series again around the rows with these ids, and fold every run that has changed.

    `adopted` says that each row held its id's one saga, from before the type had runs.
    """
    if not changes:
        return
    by_id = {series.series_id: series for series, _ in changes}
    ends = [(series.series_id, row.run_end) for series, _ in changes for row in series.rows if row.run_end is not None]
    for row in run_rows.lock_at(ends):
        by_id[row.series_id or 0].add(uow, row)
    histories = _Histories(uow)
    histories.read([(series.key, row) for series, _ in changes for row in series.rows])
    writer = _StretchWriter(uow, histories, adopted)
    for series, changed in changes:
        if resumed := _resumed_stretch(uow, histories, series, changed):
            writer.write(resumed, changed)
            continue
        # From the last, since a stretch that gains or loses a run renumbers those after it.
        for stretch in reversed(list(_stretches(uow, histories, series, changed))):
            writer.write(stretch, changed)
    writer.finish()


def note_times(bookkeeping: Bookkeeping, events: Iterable[Event]) -> None:
    """Keep the times by which a run's later records are known to be simply newer."""
    for event in events:
        bookkeeping.last_record = max(bookkeeping.last_record, event.record.time, run_time(event))
        if may_open(event):
            bookkeeping.last_opening = max(bookkeeping.last_opening, event.record.time)


class _Histories:
    """Reads and matches the records of stored runs, each once."""

    def __init__(self, uow: UnitOfWork) -> None:
        self._uow = uow
        self.records: dict[int, list[RecordRow]] = {}
        """By the run's row id, as are `events`."""
        self.events: dict[int, list[Event]] = {}

    def read(self, runs: Iterable[tuple[SagaKey, SagaRow]]) -> None:
        keys = {row.id: key for key, row in runs if row.id not in self.records}
        definitions = self._uow.definitions
        for saga_id, rows in skim_histories(keys).items():
            saga_type, folded_id = keys[saga_id]
            self.records[saga_id] = rows
            self.events[saga_id] = events_of(definitions, definitions.definition(saga_type), {folded_id}, rows)


def _resumed_stretch(uow: UnitOfWork, histories: _Histories, series: LockedRuns, changed: set[int]) -> _Stretch | None:
    """Return one stretch up to the latest run, if the changed rows bear on a resumed run, and keep the new span."""
    earliest = min(_start(row) for row in series.rows if row.id in changed)
    found = resumed_span(event for row_id in changed for event in histories.events[row_id])
    if not (found or series.may_be_resumed_at(earliest)):
        return None
    start = min(earliest, *(span.start for span in (found, series.resumed) if span))
    for row in run_rows.lock_since(series.series_id, start):
        series.add(uow, row)
    runs = _split(uow, histories, series.key, series.rows)
    span = resumed_span((event for run in runs for event in run.events), runs)
    if span != series.resumed:
        series.resumed = span
        run_rows.save_resumed(series.series_id, span)
    return _Stretch(series, list(series.rows), runs, None)


def _stretches(uow: UnitOfWork, histories: _Histories, series: LockedRuns, changed: set[int]) -> Iterator[_Stretch]:
    """Yield the stretches that have the changed rows, the earliest first."""
    index = 0
    while index < len(series.rows):
        if series.rows[index].id not in changed:
            index += 1
            continue
        while True:
            rows = _consecutive(series.rows, index)
            runs = _split(uow, histories, series.key, rows)
            last = rows[-1]
            if last.id not in changed and _is_confirmed(last, runs, histories.events[last.id]):
                yield _Stretch(series, rows[:-1], [run for run in runs if run.start < _start(last)], _start(last))
                break
            if last.run_end is None:
                yield _Stretch(series, rows, runs, None)
                break
            # As many again, so that all the attempts together cost no more than twice the last.
            for row in run_rows.lock_from(series.series_id, last.run_end, len(rows)):
                series.add(uow, row)
        index += len(rows)


def _split(uow: UnitOfWork, histories: _Histories, key: SagaKey, rows: Sequence[SagaRow]) -> list[Run]:
    """Return the runs that the records of these consecutive rows make."""
    histories.read((key, row) for row in rows)
    events = [event for row in rows for event in histories.events[row.id]]
    ended = {_start(row): _ended_at(row) for row in rows if _may_keep_its_version(uow, row)}
    settled = {start: Summary() for start in ended} | _settled(uow, rows)
    return split_runs(uow.definitions.definition(key[0]), events, _start(rows[0]), settled, ended)


def _ended_at(row: SagaRow) -> Micros:
    """Return the time after which an opening follows an ended run. A resumed one made progress after the next began."""
    return row.progress_at if row.run_end is None else min(row.progress_at, row.run_end - 1)


def _may_keep_its_version(uow: UnitOfWork, row: SagaRow) -> bool:
    """Say whether a run has ended under an earlier version, so that the latest cannot tell where it begins and ends."""
    if row.state not in ENDED_STATES or not is_on_earlier_version(uow.definitions, row):
        return False
    return uow.definitions.definition(row.type, row.definition_version).reused_ids


def _is_confirmed(row: SagaRow, runs: Sequence[Run], events: Sequence[Event]) -> bool:
    """Say whether a run still starts where this row does, and no dead letter has crossed that bound."""
    if run_at(runs, _start(row)).start != _start(row):
        return False
    from_there = {event.stored_as for run in runs if run.start >= _start(row) for event in run.events}
    return from_there == {event.stored_as for event in events}


def _consecutive(rows: Sequence[SagaRow], first: int) -> list[SagaRow]:
    last = first
    while last + 1 < len(rows) and rows[last].run_end == rows[last + 1].run_start:
        last += 1
    return list(rows[first : last + 1])


def _settled(uow: UnitOfWork, rows: Sequence[SagaRow]) -> dict[Micros, Summary]:
    """Return the bounds of the runs whose records retention has removed, which cannot be worked out again."""
    settled = {}
    for row in rows:
        if inherited := _bookkeeping(uow, row).inherited:
            settled[_start(row)] = Summary(inherited)
            if row.run_end is not None:
                settled[row.run_end] = Summary()
    return settled


class _StretchWriter:
    """Makes the rows of stretches agree with their runs."""

    def __init__(self, uow: UnitOfWork, histories: _Histories, adopted: bool) -> None:
        self._uow = uow
        self._histories = histories
        self._adopted = adopted
        self._records: list[RecordRow] = []
        self._destinations: dict[int, int] = {}
        """The row of the run that each of `_records` belongs to, by the record's id."""
        self._folds: list[tuple[LoadedSaga, list[RecordRow], list[Event]]] = []
        self._merges: list[tuple[LoadedSaga, LoadedSaga]] = []
        self._open_rows: dict[int | None, list[SagaRow]] = defaultdict(list)
        """By series, the rows that are open in the unit of work, which saves them with the ordinals that they have."""
        for saga in uow.sagas.values():
            self._open_rows[saga.row.series_id].append(saga.row)

    def write(self, stretch: _Stretch, changed: set[int]) -> None:
        """Give each run a row with its bounds and number, and note which records must move."""
        uow = self._uow
        stored = [record for row in stretch.rows for record in self._histories.records[row.id]]
        records_by_start = _records_by_run(stretch, stored)
        rows_by_start = self._rows_by_run(stretch)
        first_ordinal = self._renumber(stretch)
        ends = [*(run.start for run in stretch.runs[1:]), stretch.end]
        for ordinal, (run, end) in enumerate(zip(stretch.runs, ends, strict=True), first_ordinal):
            row, *merged = rows_by_start[run.start] or [self._new_row(stretch.series)]
            records = records_by_start[run.start]
            self._destinations |= {record.id: row.id for record in records}
            has_same_records = records == self._histories.records.get(row.id)
            if (row.run_start, row.run_end, row.run_ordinal) != (run.start, end, ordinal):
                uow.open(row)
                row.run_start, row.run_end, row.run_ordinal = run.start, end, ordinal
            if row.id in changed or merged or not has_same_records:
                if records and not row.external_id:
                    row.external_id, row.stored_at = stretch.series.key[1], uow.now
                self._folds.append((uow.open(row), records, run.events))
            for other in merged:
                self._retire(other, row)
        self._records += stored
        if self._adopted:
            self._pass_on_resolution(stretch, records_by_start)

    def finish(self) -> None:
        """Move the records and what goes with them, and fold the runs that have changed."""
        destinations = self._destinations
        record_rows.move(
            [(row.id, destinations[row.id]) for row in self._records if destinations[row.id] != row.saga_id]
        )
        move_resends(self._uow, self._records, destinations)
        hand_over(self._uow, self._merges)
        definitions = self._uow.definitions
        behind = {saga.row.id: saga for saga, _, _ in self._folds if is_on_earlier_version(definitions, saga.row)}
        move_on(definitions, list(behind.values()), has_new_records=True)
        for saga, records, events in self._folds:
            for record in records:
                record.saga_id = saga.row.id
            if saga.row.id not in behind:
                set_history(saga, records, events)
            saga.bookkeeping.last_record = max((row.record.time for row in records), default=BEGINNING)
            saga.bookkeeping.last_opening = BEGINNING
            note_times(saga.bookkeeping, events)
        terms = NewTerms()
        terms.replace(saga for saga, _, _ in self._folds)
        terms.save()

    def _rows_by_run(self, stretch: _Stretch) -> dict[Micros, list[SagaRow]]:
        """Find the run that each row now is, by the run's start. Of several rows the first stays."""
        rows_by_start: dict[Micros, list[SagaRow]] = defaultdict(list)
        for row in sorted(stretch.rows, key=self._is_empty):
            rows_by_start[run_at(stretch.runs, self._opened_at(row)).start].append(row)
        return rows_by_start

    def _opened_at(self, row: SagaRow) -> Micros:
        """Return a time that is certainly within what a row has shown so far. Earlier runs may come before a first."""
        is_first = row.run_start == BEGINNING and not _bookkeeping(self._uow, row).inherited
        is_within = row.state != NO_SIGNAL and (row.run_end is None or row.started_at < row.run_end)
        return row.started_at if is_first and is_within else _start(row)

    def _is_empty(self, row: SagaRow) -> bool:
        """Say whether a rebuild has left a row with nothing that is this id's."""
        return not (self._histories.events[row.id] or _bookkeeping(self._uow, row).inherited)

    def _new_row(self, series: LockedRuns) -> SagaRow:
        row = SagaRow(self._uow.new_saga_id(), *series.key, self._uow.now, series_id=series.series_id)
        self._open_rows[series.series_id].append(row)
        return row

    def _retire(self, row: SagaRow, heir: SagaRow) -> None:
        """Take a row out of its series, because what it took for a run is part of another."""
        saga = self._uow.open(row)
        if not self._is_empty(row):
            self._merges.append((saga, self._uow.open(heir)))
        row.run_start = row.run_end = row.run_ordinal = None
        self._folds.append((saga, [], []))
        self._uow.needs_resync |= row.state != NO_SIGNAL

    def _renumber(self, stretch: _Stretch) -> int:
        """Make room in the numbers for the runs that a stretch has gained or lost, and return its first ordinal."""
        series_id = stretch.series.series_id
        first = stretch.rows[0]
        ordinal = first.run_ordinal or 0
        gained = len(stretch.runs) - len(stretch.rows)
        if not gained or stretch.end is None:
            return ordinal
        self._uow.needs_resync = True
        if first.run_start == BEGINNING:
            run_rows.renumber_all(series_id, gained)
            return ordinal - gained
        run_rows.renumber_from(series_id, stretch.end, gained)
        for row in {row.id: row for row in (*self._open_rows[series_id], *stretch.series.rows)}.values():
            if row.run_ordinal is not None and _start(row) >= stretch.end:
                row.run_ordinal += gained
        return ordinal

    def _pass_on_resolution(self, stretch: _Stretch, records_by_start: dict[Micros, list[RecordRow]]) -> None:
        """Give the resolution of what was one saga to the run that the operator saw as its latest."""
        [row] = stretch.rows
        resolved_at = row.resolved_at
        if resolved_at is None:
            return
        for run in reversed(stretch.runs):
            records = records_by_start[run.start]
            if run.start <= resolved_at and any(record.stored_at <= resolved_at for record in records):
                row.resolved_at = None
                heir = self._uow.sagas[self._destinations[records[0].id]]
                heir.row.resolved_at = resolved_at
                heir.bookkeeping.resolved_as = self._uow.open(row).bookkeeping.resolved_as
                return


def _records_by_run(stretch: _Stretch, records: Iterable[RecordRow]) -> dict[Micros, list[RecordRow]]:
    """Group a stretch's records by the start of their runs. One that no longer matches goes by its time."""
    starts = {event.stored_as: run.start for run in stretch.runs for event in run.events}
    by_start: dict[Micros, list[RecordRow]] = defaultdict(list)
    for row in records:
        by_start[starts[row.id] if row.id in starts else run_at(stretch.runs, row.record.time).start].append(row)
    return by_start


def _bookkeeping(uow: UnitOfWork, row: SagaRow) -> Bookkeeping:
    return uow.sagas[row.id].bookkeeping if row.id in uow.sagas else unpack_bookkeeping(row.bookkeeping)


def _start(row: SagaRow) -> Micros:
    return row.run_start or BEGINNING
