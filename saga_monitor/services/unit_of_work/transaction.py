"""Writes sagas in one transaction with their letters, findings and counters, and publishes the changes afterwards.

A caller locks the sagas that it needs, passes each to `UnitOfWork.open` and changes it. When the block ends,
`UnitOfWork.save` works out and stores everything that follows.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from operator import attrgetter

import msgspec
from django.db import transaction
from msgspec.structs import replace

from saga_monitor.domain.attributes import dimensions_of, written_money
from saga_monitor.domain.blame import blame_of, failure_text
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.outages import Outages
from saga_monitor.domain.runs import with_run
from saga_monitor.domain.shape import ENDED_STATES, OPEN_STATES
from saga_monitor.domain.states import Resolution, SagaState
from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.domain.verdict import Verdict, saga_object
from saga_monitor.live.changes import SagaChange, Subject
from saga_monitor.live.publisher import publisher
from saga_monitor.services.definitions import ActiveDefinitions, pin_definitions
from saga_monitor.services.unit_of_work.counters import count_settled, count_start, has_uncounted
from saga_monitor.services.unit_of_work.failure_writer import FailureWriter
from saga_monitor.services.unit_of_work.finding_writer import FindingWriter
from saga_monitor.services.unit_of_work.letter_writer import LetterWriter
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, load_saga
from saga_monitor.services.unit_of_work.stuck_history import StuckHistory
from saga_monitor.store import clock, outage_rows, run_rows, saga_rows, search_term_rows
from saga_monitor.store.columns import join_dimensions, join_names
from saga_monitor.store.metrics import MetricDeltas
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.saga_rows import SagaRow, pack
from saga_monitor.store.transactions import write_transaction
from saga_monitor.telemetry.transitions import Transition, log_transitions

# How far past a saga's last move the watermark must be before its outcome is counted. Services' producers linger for
# different times, so a record may reach Kafka just after a later one.
SETTLING = SECOND
# How long the sweep leaves a saga that has only its steps' durations to count. Most end sooner, and are swept once.
_STEP_DURATIONS_DELAY = MINUTE
_to_json = msgspec.json.Encoder().encode
# A saga has moved when one of these changes.
_position = attrgetter("state", "at_steps", "progress_at", "findings")
_OUTCOME_OF_RESOLUTION: dict[str, str] = {
    Resolution.COMPLETED: SagaState.COMPLETED.value,
    Resolution.ROLLED_BACK: SagaState.FAILED.value,
}


class UnitOfWork:
    """Holds what one transaction has locked and changed. Get one from `unit_of_work`."""

    def __init__(self, definitions: ActiveDefinitions, now: Micros) -> None:
        self.definitions = definitions
        self.now = now
        self.sagas: dict[int, LoadedSaga] = {}
        self.metrics = MetricDeltas(now)
        self.letters = LetterWriter(definitions, now, self.metrics)
        self.subjects: set[Subject] = set()
        """What has changed besides sagas, such as `letters`. Open pages are told after the commit."""
        self.needs_resync = False
        """Set where runs were merged or renumbered, which the changes of single sagas do not tell a listener."""
        self._spare_ids: list[int] = []
        self._changes: list[SagaChange] = []
        self._transitions: list[Transition] = []
        self._findings = FindingWriter(definitions, now)
        self._failures = FailureWriter(definitions, now)
        self._stuck_history = StuckHistory(definitions)
        self._dimension_terms: list[search_term_rows.TermRow] = []
        self._opened_under: dict[int, Definition] = {}
        """For each saga that had findings, the definition whose names of steps their proofs have."""
        self._opened_with_letters: dict[int, int] = {}
        """For each saga that had waiting letters, how many. Its row has the new count before it is judged."""

    @cached_property
    def _outages(self) -> Outages:
        """Read once a saga is locked, so that they cover any watermark by which it has been judged."""
        return outage_rows.read()

    def open(self, row: SagaRow) -> LoadedSaga:
        """Load a saga whose row this transaction has locked. It is judged and saved when the unit of work ends."""
        saga = self.sagas.get(row.id)
        if saga is None:
            saga = self.sagas[row.id] = load_saga(self.definitions, row, self._outages)
            if row.findings:
                self._opened_under[row.id] = saga.definition
            if row.dead_letters:
                self._opened_with_letters[row.id] = row.dead_letters
            if not row.records:
                saga.bookkeeping.first_version = saga.bookkeeping.first_version or row.definition_version
        return saga

    def new_saga_id(self) -> int:
        """Return an id for a new row. They are fetched in growing blocks, since their number is not known ahead."""
        if not self._spare_ids:
            self._spare_ids = sorted(saga_rows.new_ids(len(self.sagas) + 1), reverse=True)
        return self._spare_ids.pop()

    def save(self) -> None:
        """Store the letters, sagas, findings and counters, and have the changes published after the commit."""
        sagas = self.sagas.values()
        # Letters come first, since a saga's row holds the count of its letters that are not closed.
        with_letters = [saga for saga in sagas if saga.summary.blocked_steps or saga.refolded]
        if with_letters:
            self.letters.update_from_sagas(with_letters)
        if self.letters.save():
            self.subjects.add(Subject.LETTERS)
        offsets = run_rows.offsets({saga.row.series_id for saga in sagas if saga.row.series_id})
        self._findings.lock(sagas)
        for saga in sagas:
            row = saga.row
            self._update_row(saga, None if row.run_ordinal is None else row.run_ordinal + offsets[row.series_id or 0])
        self._failures.mask()
        saga_rows.save([saga.row for saga in sagas])
        self._stuck_history.save()
        search_term_rows.insert(self._dimension_terms)
        if self._findings.save():
            self.subjects.add(Subject.FINDINGS)
        self.metrics.save()
        transaction.on_commit(self._publish)

    def _update_row(self, saga: LoadedSaga, run: int | None) -> None:
        """Judge a saga, put the result into its row, and note what must be counted, logged and published."""
        row = saga.row
        before = replace(row, dead_letters=self._opened_with_letters.get(row.id, 0))
        verdict = saga.verdict()
        has_grown = False
        if row.findings or (verdict and verdict.findings):
            grown = self._findings.update(saga, verdict, self._opened_under.get(row.id, saga.definition))
            # They are counted again, which is what alerts.
            saga.bookkeeping.counted.difference_update(grown)
            has_grown = bool(grown)
        if verdict is None:
            _clear_verdict(row)
        else:
            _copy_verdict(saga, verdict)
            self._copy_attributes(saga, verdict)
            has_new_input = row.stored_at == self.now or saga.refolded
            if has_new_input and (has_grown or _position(before) != _position(row)):
                row.moved_at = self.now
            self._count_and_schedule(saga, verdict)
            json = _to_json(with_run(saga_object(row.type, row.external_id, verdict, row.dead_letters), run))
            self._changes.append(SagaChange(row.type, row.external_id, row.version + 1, json, row.id))
        # Until the watermark has passed, an unread record may fill what looks like a long wait.
        if row.stuck or saga.bookkeeping.stuck_periods or row.judged_at >= row.moved_at + SETTLING:
            self._stuck_history.update(saga, verdict)
        if row.dimensions != before.dimensions:
            self._dimension_terms += search_term_rows.of_dimensions(row.id, row.dimensions, before.dimensions)
        self.metrics.move_saga(before, row)
        finished = row.due_at is None and not row.dead_letters and row.state not in OPEN_STATES
        row.expires_from = row.stored_at if finished else None
        row.stuck_from = row.progress_at if row.stuck else None
        row.summary = pack(saga.summary)
        row.bookkeeping = pack(saga.bookkeeping)
        if before.state != row.state or before.stuck != row.stuck:
            self._transitions.append((row.type, row.external_id, _state_name(before), _state_name(row)))

    def _copy_attributes(self, saga: LoadedSaga, verdict: Verdict) -> None:
        """Put a saga's amount, its dimensions and its failure into its row."""
        row, definition, attributes = saga.row, saga.definition, saga.summary.attributes
        blame = blame_of(definition, verdict)
        row.failed_step, row.failure_kind = (blame.step, blame.kind.value) if blame else (None, None)
        if attributes or row.error or row.amount or row.dimensions:
            row.amount, row.currency = written_money(definition, attributes) or (None, None)
            row.dimensions = join_dimensions(dimensions_of(definition, attributes))
            self._failures.update(saga, failure_text(definition, attributes, verdict, blame))

    def _count_and_schedule(self, saga: LoadedSaga, verdict: Verdict) -> None:
        """Count what is certain about a saga, and set `due_at`, which tells the sweep when to judge it again."""
        row = saga.row
        # Under a later id a saga looks new until the record that holds both ids is read, so its start must wait.
        # So must a run's: an unread record may yet show that it is part of the run before.
        if not (saga.definition.renames or saga.definition.reused_ids):
            count_start(self.metrics, saga)
        # A deadline is never due before the watermark passes the saga's last move, however old its timestamps are.
        due_at = None if verdict.changes_after is None else max(verdict.changes_after + 1, row.moved_at)
        if row.judged_at >= row.moved_at + SETTLING:
            count_settled(self.metrics, saga, verdict)
        else:
            delay = SETTLING if has_uncounted(saga, verdict) else _STEP_DURATIONS_DELAY
            count_at = row.moved_at + delay
            due_at = count_at if due_at is None else min(due_at, count_at)
        # Keep an earlier time that is still ahead. A sweep that comes early only sets the next time, and PostgreSQL
        # rewrites no index while the indexed columns stay the same.
        if due_at is not None and row.due_at is not None and row.due_at > max(row.moved_at, row.judged_at):
            due_at = min(due_at, row.due_at)
        row.due_at = due_at

    def _publish(self) -> None:
        """Tell open pages and sockets what was committed, and log the sagas' changes of state."""
        if self._changes or self.subjects or self.needs_resync:
            publisher.publish(self._changes, self.subjects, resync=self.needs_resync)
        log_transitions(self._transitions)


@contextmanager
def unit_of_work() -> Iterator[UnitOfWork]:
    """Run the block in one transaction, under definitions that cannot change until it ends.

    Lock sagas, `open` them and change them. All that follows is stored when the block ends. If the block raises,
    nothing is stored or published.
    """
    with write_transaction():
        uow = UnitOfWork(pin_definitions(), clock.now())
        yield uow
        uow.save()


def _copy_verdict(saga: LoadedSaga, verdict: Verdict) -> None:
    row = saga.row
    if row.resolved_at is not None:
        row.resolved_as = str(saga.bookkeeping.resolved_as or Resolution.UNKNOWN)
        row.outcome = _OUTCOME_OF_RESOLUTION.get(row.resolved_as) or _outcome_before_resolution(row, verdict)
    elif row.outcome is not None:
        row.resolved_as, row.outcome = None, ""
    row.state = verdict.state
    row.stuck = verdict.stuck
    row.started_at = verdict.started_at
    row.progress_at = verdict.progress_at
    row.at_steps = join_names(verdict.shape.at) if row.resolved_at is None else ""
    row.findings = join_names(sorted(verdict.findings)) if verdict.findings else ""


def _outcome_before_resolution(row: SagaRow, verdict: Verdict) -> str:
    """Return how a resolved saga had ended by itself, if its records still say so. `row` is as it was last judged."""
    state = verdict.shape.state
    if row.resolved_at is None or state not in ENDED_STATES:
        return ""
    had_ended = state in (row.state, row.outcome) or verdict.progress_at < row.resolved_at
    return state if had_ended else ""


def _clear_verdict(row: SagaRow) -> None:
    """Make this a row that only keeps records, for a saga that does not exist yet."""
    row.state = NO_SIGNAL
    row.stuck = False
    row.at_steps = ""
    row.findings = ""
    row.due_at = None
    row.amount = row.currency = row.dimensions = None
    row.failed_step = row.failure_kind = row.error = row.error_group = None


def _state_name(row: SagaRow) -> str:
    """Word a saga's state for the log."""
    if row.stuck:
        return f"{row.state} (stuck)"
    return row.state or "none"
