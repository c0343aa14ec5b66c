"""What becomes of an outbox row, and of its letter if it is a retry. Lock with `lock_sends`; each function saves."""

import logging
from collections.abc import Sequence

from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.retry_safety import answer_timeout
from saga_monitor.kafka.courier import Delivered
from saga_monitor.services.tracking.letter_locks import LockedLetter
from saga_monitor.services.tracking.letter_rows import refresh_status, set_mark
from saga_monitor.services.tracking.restating import Restatement
from saga_monitor.store import bulk
from saga_monitor.store.columns import escape
from saga_monitor.store.figures import SEND_FAILURES
from saga_monitor.store.models import DeadLetter, Send
from saga_monitor.store.models.actions import CANCELLED, FAILED, QUEUED, SENT, UNKNOWN

log = logging.getLogger(__name__)

_MOST_TRIES = 5
_COLUMNS = ("id", "state", "problem", "finished_at", "sent_partition", "sent_offset")


def delivered(change: Restatement, locked: LockedLetter | None, send: Send, report: Delivered) -> None:
    all_delivered(change, [(locked, send, report)])


def all_delivered(change: Restatement, deliveries: Sequence[tuple[LockedLetter | None, Send, Delivered]]) -> None:
    for locked, send, report in deliveries:
        send.sent_partition, send.sent_offset = report
        if locked:
            _await_answer(change, locked)
    _finish(change, [send for _, send, _ in deliveries], SENT, "")


def failed(change: Restatement, letter: DeadLetter | None, send: Send, problem: str) -> None:
    """Kafka certainly does not have it."""
    change.figures.count(SEND_FAILURES)
    _give_back(change, letter, send, FAILED, problem)


def cancelled(change: Restatement, letter: DeadLetter | None, send: Send, why: str) -> None:
    _give_back(change, letter, send, CANCELLED, why)


def unknown(change: Restatement, letter: DeadLetter | None, send: Send, why: str) -> None:
    """It cannot be told whether Kafka has it, so it is not sent again."""
    change.figures.count(SEND_FAILURES)
    _finish(change, [send], UNKNOWN, f"It is not known whether it was sent. {why}")
    if letter:
        letter.send_problem = send.problem
        if letter.mark == "retrying":
            letter.mark = "unconfirmed"
            refresh_status(letter, change.now)


def absent(change: Restatement, letter: DeadLetter | None, send: Send) -> None:
    """The destination was searched, and does not hold it. When that is found twice, it may go again."""
    if send.absent_at is None:
        send.absent_at = change.now
        send.save(update_fields=["absent_at"])
    elif send.tries >= _MOST_TRIES:
        failed(change, letter, send, f"Not sent after {send.tries} tries. {letter.send_problem if letter else ''}")
    else:
        send.state, send.not_before = QUEUED, change.now
        send.save(update_fields=["state", "not_before"])
        if letter:
            set_mark(letter, "retrying", change.now, lapses=False)


def _await_answer(change: Restatement, locked: LockedLetter) -> None:
    letter, saga, hold = locked.letter, locked.saga, locked.hold
    letter.send_problem = ""
    if letter.mark == "retrying":
        if saga and hold and answer_slots(saga.definition, hold):
            letter.answer_due_at = change.now + answer_timeout(saga.definition, hold)
        else:
            letter.mark = "unconfirmed"
        refresh_status(letter, change.now)


def _give_back(change: Restatement, letter: DeadLetter | None, send: Send, state: str, problem: str) -> None:
    _finish(change, [send], state, problem)
    if letter:
        letter.send_problem = problem
        if letter.mark == "retrying":
            letter.mark, letter.marked_attempts = send.earlier_mark, send.earlier_attempts
            refresh_status(letter, change.now)


def _finish(change: Restatement, sends: Sequence[Send], state: str, problem: str) -> None:
    for send in sends:
        send.state, send.problem, send.finished_at = state, problem, change.now
        what = f"Retry of letter {send.letter_id}" if send.letter_id else f"Send to {send.topic}"
        log.log(logging.WARNING if state in (FAILED, UNKNOWN) else logging.INFO, "%s: %s %s", what, state, problem)
        change.subjects.add("letters")
    rows = [(send.pk, state, escape(problem), change.now, send.sent_partition, send.sent_offset) for send in sends]
    bulk.update(Send, _COLUMNS, rows)
    if loose := [send.pk for send in sends if not send.letter_id]:
        # Retention reaches a row only through its letter.
        Send.objects.filter(id__in=loose).update(key=None, value=None, headers=None)
