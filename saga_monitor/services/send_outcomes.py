"""What becomes of an outbox row and its letter. Each function needs the letter locked, and saves the row."""

import logging

from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.retry_safety import answer_timeout
from saga_monitor.kafka.courier import Delivered
from saga_monitor.services.letter_locks import LockedLetter
from saga_monitor.services.letter_rows import refresh_status
from saga_monitor.services.restating import Restatement
from saga_monitor.store.figures import SEND_FAILURES
from saga_monitor.store.models import DeadLetter, Send
from saga_monitor.store.models.actions import CANCELLED, FAILED, SENT, UNKNOWN

log = logging.getLogger(__name__)


def delivered(change: Restatement, locked: LockedLetter, send: Send, report: Delivered) -> None:
    letter, saga, hold = locked.letter, locked.saga, locked.hold
    note_delivery(change, send, report)
    letter.send_problem = ""
    if letter.mark == "retrying":
        if saga and hold and answer_slots(saga.definition, hold):
            letter.answer_due_at = change.now + answer_timeout(saga.definition, hold)
        else:
            letter.mark = "unconfirmed"
        refresh_status(letter, change.now)


def note_delivery(change: Restatement, send: Send, report: Delivered) -> None:
    send.sent_partition, send.sent_offset = report
    _finish(change, send, SENT, "")


def failed(change: Restatement, letter: DeadLetter, send: Send, problem: str) -> None:
    """Kafka certainly does not have it."""
    change.figures.count(SEND_FAILURES)
    _give_back(change, letter, send, FAILED, problem)


def cancelled(change: Restatement, letter: DeadLetter, send: Send, why: str) -> None:
    _give_back(change, letter, send, CANCELLED, why)


def unknown(change: Restatement, letter: DeadLetter, send: Send, why: str) -> None:
    """It cannot be told whether Kafka has it, so it is not sent again."""
    change.figures.count(SEND_FAILURES)
    letter.send_problem = f"It is not known whether the retry was sent. {why}"
    _finish(change, send, UNKNOWN, letter.send_problem)
    if letter.mark == "retrying":
        letter.mark = "unconfirmed"
        refresh_status(letter, change.now)


def _give_back(change: Restatement, letter: DeadLetter, send: Send, state: str, problem: str) -> None:
    letter.send_problem = problem
    _finish(change, send, state, problem)
    if letter.mark == "retrying":
        letter.mark, letter.marked_attempts = send.earlier_mark, send.earlier_attempts
        refresh_status(letter, change.now)


def _finish(change: Restatement, send: Send, state: str, problem: str) -> None:
    send.state, send.problem, send.finished_at = state, problem, change.now
    send.save(update_fields=["state", "problem", "finished_at", "sent_partition", "sent_offset"])
    change.subjects.add("letters")
    log.log(logging.WARNING if problem else logging.INFO, "Retry of letter %s: %s %s", send.letter_id, state, problem)
