"""What becomes of an outbox row, and of its letter if it is a retry. Lock with `lock_sends`; each function saves."""

import logging
from collections.abc import Sequence

from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.retry_safety import answer_timeout
from saga_monitor.kafka.producer import Delivered
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter
from saga_monitor.services.unit_of_work.letter_transitions import refresh_status, set_mark
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import sql
from saga_monitor.store.columns import escape
from saga_monitor.store.metrics import SEND_FAILURES
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import CANCELLED, FAILED, QUEUED, SENT, UNKNOWN

log = logging.getLogger(__name__)

_MOST_TRIES = 5
_COLUMNS = ("id", "state", "problem", "finished_at", "sent_partition", "sent_offset")


def delivered(uow: UnitOfWork, locked: LoadedLetter | None, send: OutboxMessage, report: Delivered) -> None:
    all_delivered(uow, [(locked, send, report)])


def all_delivered(uow: UnitOfWork, deliveries: Sequence[tuple[LoadedLetter | None, OutboxMessage, Delivered]]) -> None:
    for locked, send, report in deliveries:
        send.sent_partition, send.sent_offset = report
        if locked:
            _await_answer(uow, locked)
    _finish(uow, [send for _, send, _ in deliveries], SENT, "")


def failed(uow: UnitOfWork, letter: DeadLetter | None, send: OutboxMessage, problem: str) -> None:
    """Kafka certainly does not have it."""
    uow.metrics.count(SEND_FAILURES)
    _give_back(uow, letter, send, FAILED, problem)


def cancelled(uow: UnitOfWork, letter: DeadLetter | None, send: OutboxMessage, why: str) -> None:
    _give_back(uow, letter, send, CANCELLED, why)


def unknown(uow: UnitOfWork, letter: DeadLetter | None, send: OutboxMessage, why: str) -> None:
    """It cannot be told whether Kafka has it, so it is not sent again."""
    uow.metrics.count(SEND_FAILURES)
    _finish(uow, [send], UNKNOWN, f"It is not known whether it was sent. {why}")
    if letter:
        letter.send_problem = send.problem
        if letter.mark == "retrying":
            letter.mark = "unconfirmed"
            refresh_status(letter, uow.now)


def absent(uow: UnitOfWork, letter: DeadLetter | None, send: OutboxMessage) -> None:
    """The destination was searched, and does not hold it. When that is found twice, it may go again."""
    if send.absent_at is None:
        send.absent_at = uow.now
        send.save(update_fields=["absent_at"])
    elif send.tries >= _MOST_TRIES:
        failed(uow, letter, send, f"Not sent after {send.tries} tries. {letter.send_problem if letter else ''}")
    else:
        send.state, send.not_before = QUEUED, uow.now
        send.save(update_fields=["state", "not_before"])
        if letter:
            set_mark(letter, "retrying", uow.now, lapses=False)


def _await_answer(uow: UnitOfWork, locked: LoadedLetter) -> None:
    letter, saga, hold = locked.letter, locked.saga, locked.blocked_step
    letter.send_problem = ""
    if letter.mark == "retrying":
        if saga and hold and answer_slots(saga.definition, hold):
            letter.answer_due_at = uow.now + answer_timeout(saga.definition, hold)
        else:
            letter.mark = "unconfirmed"
        refresh_status(letter, uow.now)


def _give_back(uow: UnitOfWork, letter: DeadLetter | None, send: OutboxMessage, state: str, problem: str) -> None:
    _finish(uow, [send], state, problem)
    if letter:
        letter.send_problem = problem
        if letter.mark == "retrying":
            letter.mark, letter.marked_attempts = send.earlier_mark, send.earlier_attempts
            refresh_status(letter, uow.now)


def _finish(uow: UnitOfWork, sends: Sequence[OutboxMessage], state: str, problem: str) -> None:
    for send in sends:
        send.state, send.problem, send.finished_at = state, problem, uow.now
        what = f"Retry of letter {send.letter_id}" if send.letter_id else f"Send to {send.topic}"
        log.log(logging.WARNING if state in (FAILED, UNKNOWN) else logging.INFO, "%s: %s %s", what, state, problem)
        uow.subjects.add("letters")
    rows = [(send.pk, state, escape(problem), uow.now, send.sent_partition, send.sent_offset) for send in sends]
    sql.update(OutboxMessage, _COLUMNS, rows)
    if loose := [send.pk for send in sends if not send.letter_id]:
        # Retention reaches a row only through its letter.
        OutboxMessage.objects.filter(id__in=loose).update(key=None, value=None, headers=None)
