"""Closes dead letters and sagas by hand."""

from collections.abc import Collection
from dataclasses import dataclass

from django.db.models import Q

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.roles import Role
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.queries import Selection
from saga_monitor.services.errors import ConflictError, NotFoundError
from saga_monitor.services.outbox import delivery
from saga_monitor.services.sagas.queries import find_saga
from saga_monitor.services.unit_of_work.letter_locks import lock_letter, lock_letters
from saga_monitor.services.unit_of_work.letter_transitions import set_mark
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import saga_rows
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import SENDING, UNDER_WAY
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import in_chunks


@dataclass(frozen=True)
class Debt:
    step: str
    what: str


def debts(definition: Definition, verdict: Verdict) -> list[Debt]:
    """What a saga still owes, which nobody will chase once it is resolved."""
    shape = verdict.shape
    if not shape.rolling_back:
        unfinished = [name for name, status in shape.steps.items() if status in ("executing", "pending")]
        return [Debt(name, "has not completed") for name in unfinished] if shape.state in OPEN_STATES else []
    owed = [
        Debt(name, "was asked to be undone, but is not" if shape.steps[name] == "compensating" else "is not undone")
        for name in reversed(shape.owed)
    ]
    silent = [
        Debt(name, "has not answered, and may have taken effect")
        for name in definition.steps
        if name not in shape.owed and (name in shape.waiting or shape.steps[name] == "executing")
    ]
    return owed + silent


def resolve_letter(actor: Actor, letter_id: int, reason: str, *, close_saga: bool = False) -> AuditEntry:
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    with unit_of_work() as uow:
        letter, saga = lock_letter(uow, letter_id)
        if letter.status in CLOSED_STATUSES:
            raise ConflictError(f"This letter is {letter.status} already.")
        close_letters(uow, [letter])
        action = audit.record(actor, "resolve", letter, reason, close_saga=close_saga)
        if close_saga and saga and _is_closable(saga):
            _close_saga(uow, actor, saga, reason)
    return action


def resolve_letters(actor: Actor, selection: Selection, reason: str, *, close_sagas: bool = False) -> tuple[int, int]:
    """How many were resolved, and how many skipped: those closed already, and those whose retry is going out."""
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    ids, resolved = selection.letter_ids(), 0
    for chunk in in_chunks(ids):
        with unit_of_work() as uow:
            locked = lock_letters(uow, chunk).values()
            sending = OutboxMessage.objects.filter(state=SENDING, letter__isnull=False)
            busy = dict(sending.values_list("letter_id", "letter__saga_id"))
            free = [it for it in locked if it.letter.status not in CLOSED_STATUSES and it.letter.pk not in busy]
            close_letters(uow, [letter for letter, _ in free])
            audit.save_all(
                [audit.entry(actor, "resolve", letter, reason, close_saga=close_sagas) for letter, _ in free]
            )
            for _, saga in free if close_sagas else ():
                if saga and _is_closable(saga) and saga.row.id not in busy.values():
                    _close_saga(uow, actor, saga, reason)
        resolved += len(free)
    return resolved, len(ids) - resolved


def resolve_saga(actor: Actor, saga_type: str, saga_id: str, reason: str) -> AuditEntry:
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    found = find_saga(saga_type, saga_id)
    with unit_of_work() as uow:
        rows = saga_rows.lock_by_id([found.pk])
        if not rows:
            raise NotFoundError("This saga has just been removed.")
        row = rows[0]
        if row.state == "resolved" or not (row.state in OPEN_STATES or row.dead_letters or row.findings):
            raise ConflictError(f"This saga is {row.state} already, and has nothing left to close.")
        return _close_saga(uow, actor, uow.open(row), reason)


def close_letters(uow: UnitOfWork, letters: Collection[DeadLetter]) -> None:
    """Resolve locked letters, and call off their retries that have not gone out."""
    by_id = {letter.pk: letter for letter in letters}
    for send in OutboxMessage.objects.filter(letter_id__in=by_id, state__in=UNDER_WAY):
        if send.state == SENDING:
            raise ConflictError("A retry is being sent right now. See what comes of it before you resolve.")
        delivery.cancelled(uow, by_id[send.letter_id or 0], send, "Not sent: the letter was resolved while it waited.")
    for letter in letters:
        set_mark(letter, "resolved", uow.now)


def _is_closable(saga: LoadedSaga) -> bool:
    return saga.row.state != NO_SIGNAL and saga.row.resolved_at is None


def _close_saga(uow: UnitOfWork, actor: Actor, saga: LoadedSaga, reason: str) -> AuditEntry:
    row, verdict = saga.row, saga.verdict()
    uow.letters.lock(Q(saga_id=row.id))
    own = [letter for letter in uow.letters.by_id.values() if letter.saga_id == row.id]
    waiting = [letter for letter in own if letter.status not in CLOSED_STATUSES]
    close_letters(uow, waiting)
    row.resolved_at = row.stored_at = uow.now
    owed = [debt.step for debt in debts(saga.definition, verdict)] if verdict else []
    details = {"state": row.state, "owed": owed, "letters": [letter.pk for letter in waiting]}
    return audit.record(actor, "resolve_saga", (row.type, row.external_id), reason, **details)
