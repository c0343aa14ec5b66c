"""Every change of an outbox message's state, with what it means for the letter if the message is a retry.

Lock the messages with `lock_messages` first. Each function saves the messages that it changes.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import F

from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.kafka.producer import Delivered
from saga_monitor.live.changes import Subject
from saga_monitor.services.outbox.send_facts import step_of_letter
from saga_monitor.services.unit_of_work import letter_transitions
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import letter_rows, outbox_rows
from saga_monitor.store.metrics import SEND_FAILURES
from saga_monitor.store.models import DeadLetter, OutboxMessage

log = logging.getLogger(__name__)

AUTO_RETRY_ACTION = "auto_retry"
"""The action in the audit entry of an automatic retry."""

# A record that is lost this often is not going to arrive, and a person should hear of it.
_MAX_TRIES = 5


class LockedMessage(NamedTuple):
    """An outbox message that the unit of work has locked."""

    message: OutboxMessage
    loaded: LoadedLetter | None
    """The letter to keep in step with the message. None where the message is not a retry."""


def sending(uow: UnitOfWork, batch: Sequence[LockedMessage], destination: TopicState, sender: int, now: Micros) -> None:
    """Mark messages for one topic as being sent, and note where that topic ends so that recovery can search it."""
    for message, loaded in batch:
        message.sender = sender
        if message.partition is not None and message.partition >= len(destination.ends):
            message.partition = None
        if loaded:
            _note_attempts_so_far(message, loaded.letter)
            letter_transitions.retry_sending(loaded.letter, uow.now)
    outbox_rows.save_records([message for message, _ in batch])
    OutboxMessage.objects.filter(id__in=[message.pk for message, _ in batch]).update(
        state=OutboxState.SENDING,
        sender=sender,
        claimed_at=now,
        absent_at=None,
        problem="",
        tries=F("tries") + 1,
        ends_before={"topic_id": destination.kafka_id, "ends": destination.ends},
    )


def delivered(uow: UnitOfWork, deliveries: Sequence[tuple[LockedMessage, Delivered]]) -> None:
    """Record that Kafka has these messages, and start waiting for their steps' answers."""
    for (message, loaded), report in deliveries:
        message.sent_partition = report.partition
        message.sent_offset = report.offset
        if loaded:
            step = step_of_letter(loaded)
            timeout = step.timeout if step and step.expects_answer else None
            letter_transitions.retry_delivered(loaded.letter, timeout, uow.now)
    _finish(uow, [locked.message for locked, _ in deliveries], OutboxState.SENT, "")


def failed(uow: UnitOfWork, locked: LockedMessage, problem: str) -> None:
    """Record that the send failed, and that Kafka certainly does not have the message."""
    uow.metrics.count(SEND_FAILURES)
    _not_sent(uow, locked, OutboxState.FAILED, problem)


def cancelled(uow: UnitOfWork, locked: LockedMessage, cause: str, skip_reason: SkipReason | None = None) -> None:
    """Call off a queued message. `cause` completes the sentence "Not sent:", and `skip_reason` is the policy's."""
    _not_sent(uow, locked, OutboxState.CANCELLED, f"Not sent: {cause}")
    message, loaded = locked
    if skip_reason:
        message.skip_reason = skip_reason
        message.save(update_fields=["skip_reason"])
    if loaded and not message.bulk_id and message.action.action == AUTO_RETRY_ACTION:
        # It has used up no attempt. If what stopped it will pass, the policy then tries again.
        loaded.letter.auto_retries -= 1
        loaded.letter.auto_due_at = uow.now
        letter_rows.save_auto_retry_plans([loaded.letter])


def in_doubt(uow: UnitOfWork, locked: LockedMessage, cause: str) -> None:
    """Record that nobody can tell whether Kafka has the message. It is never sent again."""
    message, loaded = locked
    uow.metrics.count(SEND_FAILURES)
    _finish(uow, [message], OutboxState.UNKNOWN, f"It is not known whether it was sent. {cause}")
    if loaded:
        letter_transitions.retry_in_doubt(loaded.letter, message.problem, uow.now)


def absent(uow: UnitOfWork, locked: LockedMessage) -> None:
    """Record that a search of the destination did not find the message. After a second one, it is queued again."""
    message, loaded = locked
    if message.absent_at is None:
        message.absent_at = uow.now
        message.save(update_fields=["absent_at"])
    elif message.tries >= _MAX_TRIES:
        last_problem = loaded.letter.send_problem if loaded else ""
        failed(uow, locked, f"Not sent after {message.tries} tries. {last_problem}")
    else:
        message.state = OutboxState.QUEUED
        message.not_before = uow.now
        message.save(update_fields=["state", "not_before"])
        if loaded:
            letter_transitions.retry_queued(loaded.letter, uow.now)


def _note_attempts_so_far(message: OutboxMessage, letter: DeadLetter) -> None:
    """Keep an attempt that came while the retry was queued from counting as that retry's failure."""
    if letter.attempts > message.earlier_attempts:
        message.earlier_attempts = letter.attempts
        message.earlier_mark = ""  # That attempt has ended it.
        message.save(update_fields=["earlier_attempts", "earlier_mark"])


def _not_sent(uow: UnitOfWork, locked: LockedMessage, state: OutboxState, problem: str) -> None:
    _finish(uow, [locked.message], state, problem)
    if locked.loaded:
        letter_transitions.retry_not_sent(locked.loaded.letter, locked.message, problem, uow.now)


def _finish(uow: UnitOfWork, messages: Sequence[OutboxMessage], state: OutboxState, problem: str) -> None:
    """Give messages their final state."""
    level = logging.WARNING if state in (OutboxState.FAILED, OutboxState.UNKNOWN) else logging.INFO
    for message in messages:
        message.state = state
        message.problem = problem
        message.finished_at = uow.now
        subject = f"Retry of letter {message.letter_id}" if message.letter_id else f"Send to {message.topic}"
        log.log(level, "%s: %s %s", subject, state, problem)
        uow.subjects.add(Subject.LETTERS)
    outbox_rows.save_results(messages)
    # Retention removes a message together with its letter. One that has no letter must not keep its content for ever.
    if without_letter := [message.pk for message in messages if not message.letter_id]:
        OutboxMessage.objects.filter(id__in=without_letter).update(key=None, value=None, headers=None)
