"""The one way in which sagas are written: with their letters, findings and figures, and announced afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter

import msgspec
from django.db import transaction
from msgspec.structs import replace

from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.domain.verdict import Verdict, saga_object
from saga_monitor.live.changes import SagaChange
from saga_monitor.live.publisher import publisher
from saga_monitor.services.definitions import ActiveDefinitions, pin_definitions
from saga_monitor.services.unit_of_work.counters import count_settled, count_start, has_news
from saga_monitor.services.unit_of_work.letter_writer import LetterWriter
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, load_saga
from saga_monitor.store import clock, saga_rows
from saga_monitor.store.columns import join_names, split_names
from saga_monitor.store.metrics import MetricDeltas
from saga_monitor.store.models import Finding
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.saga_rows import SagaRow, pack
from saga_monitor.store.transactions import write_transaction
from saga_monitor.telemetry.transitions import Transition, log_transitions

# Services' producers linger for different times, so a record may reach Kafka just after a later one.
SETTLING = SECOND
# A saga on its way has only its steps' durations to count. Most end sooner, and are visited once.
_UNHURRIED = MINUTE
_to_json = msgspec.json.Encoder().encode
_standing = attrgetter("state", "at_steps", "progress_at", "findings")


class UnitOfWork:
    def __init__(self, definitions: ActiveDefinitions, now: Micros) -> None:
        self.definitions = definitions
        self.now = now
        self.sagas: dict[int, LoadedSaga] = {}
        self.metrics = MetricDeltas(now)
        self.letters = LetterWriter(definitions, now, self.metrics)
        self.subjects: set[str] = set()
        """What else open pages should hear of."""
        self._changes: list[SagaChange] = []
        self._transitions: list[Transition] = []
        self._findings: list[tuple[SagaRow, str]] = []

    def open(self, row: SagaRow) -> LoadedSaga:
        """Take in a row that this transaction has locked. It is judged and saved at the end."""
        saga = self.sagas.get(row.id)
        if saga is None:
            saga = self.sagas[row.id] = load_saga(self.definitions, row)
        return saga

    def save(self) -> None:
        sagas = self.sagas.values()
        if with_letters := [saga for saga in sagas if saga.summary.blocked_steps or saga.refolded]:
            self.letters.follow(with_letters)
        if self.letters.save():
            self.subjects.add("letters")
        for saga in sagas:
            self._restate(saga)
        saga_rows.save([saga.row for saga in sagas])
        self._save_findings()
        self.metrics.save()
        transaction.on_commit(self._tell)

    def _restate(self, saga: LoadedSaga) -> None:
        row, verdict = saga.row, saga.verdict()
        was = replace(row)
        if verdict is None:
            row.state, row.stuck, row.at_steps, row.findings, row.due_at = NO_SIGNAL, False, "", "", None
        else:
            row.state, row.stuck = verdict.state, verdict.stuck
            row.started_at, row.progress_at = verdict.started_at, verdict.progress_at
            row.at_steps = join_names(verdict.shape.at) if row.resolved_at is None else ""
            row.findings = join_names(sorted(verdict.findings)) if verdict.findings else ""
            if (row.stored_at == self.now or saga.refolded) and _standing(was) != _standing(row):
                row.moved_at = self.now
            self._count(saga, verdict)
            json = _to_json(saga_object(row.type, row.external_id, verdict, row.dead_letters))
            self._changes.append(SagaChange(row.type, row.external_id, row.version + 1, json))
        self.metrics.move(was, row)
        finished = row.due_at is None and not row.dead_letters and row.state not in OPEN_STATES
        row.expires_from = row.stored_at if finished else None
        row.stuck_from = row.progress_at if row.stuck else None
        row.summary, row.bookkeeping = pack(saga.summary), pack(saga.bookkeeping)
        if was.state != row.state or was.stuck != row.stuck:
            self._transitions.append((row.type, row.external_id, _state_name(was), _state_name(row)))
        if was.findings != row.findings:
            self._findings.append((row, was.findings))

    def _count(self, saga: LoadedSaga, verdict: Verdict) -> None:
        """Count what is certain, and tell the sweep when to look again."""
        row = saga.row
        # Under a later id a saga looks new until the record that holds both ids is read.
        if not saga.definition.renames:
            count_start(self.metrics, saga)
        # Never before the topics are read past the saga's last move, however old its records' timestamps are.
        due = None if verdict.changes_after is None else max(verdict.changes_after + 1, row.moved_at)
        if row.judged_at >= row.moved_at + SETTLING:
            count_settled(self.metrics, saga, verdict)
        else:
            settles = row.moved_at + (SETTLING if has_news(saga, verdict) else _UNHURRIED)
            due = settles if due is None else min(due, settles)
        # A look that comes early only sets the next, and PostgreSQL rewrites no index while its columns stay.
        if due is not None and row.due_at is not None and row.due_at > max(row.moved_at, row.judged_at):
            due = min(due, row.due_at)
        row.due_at = due

    def _save_findings(self) -> None:
        raised = []
        for row, earlier in self._findings:
            old, new = set(split_names(earlier)), set(split_names(row.findings))
            raised += [Finding(saga_id=row.id, saga_type=row.type, kind=kind, raised_at=self.now) for kind in new - old]
            if old - new:
                Finding.objects.filter(saga_id=row.id, kind__in=old - new).delete()
            self.subjects.add("findings")
        Finding.objects.bulk_create(raised, batch_size=500)

    def _tell(self) -> None:
        if self._changes or self.subjects:
            publisher.publish(self._changes, self.subjects)
        log_transitions(self._transitions)


@contextmanager
def unit_of_work() -> Iterator[UnitOfWork]:
    """One transaction. Lock sagas, `open` them and change them; all that follows from that is done at the end."""
    with write_transaction():
        restatement = UnitOfWork(pin_definitions(), clock.now())
        yield restatement
        restatement.save()


def _state_name(row: SagaRow) -> str:
    return f"{row.state} (stuck)" if row.stuck else row.state or "none"
