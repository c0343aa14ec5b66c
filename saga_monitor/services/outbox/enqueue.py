"""Puts messages into the outbox. The functions give a message that the caller saves, alone or with many others."""

from collections.abc import Collection

from django.conf import settings

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.retry_policy import READ_ONLY, Assessment, Risk
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.live.changes import Subject
from saga_monitor.services import audit
from saga_monitor.services.errors import ConflictError, UnsafeRetryError
from saga_monitor.services.outbox.resend_facts import Wait
from saga_monitor.services.sagas.awaited_record import AwaitedRecord
from saga_monitor.services.unit_of_work import letter_transitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store.columns import join_items
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage
from saga_monitor.store.record_rows import pack_headers

Force = bool | Collection[str]
"""True accepts every risk. A page names the risks that it showed, so that a newer one still refuses the request."""


def require_sending() -> None:
    """Refuse the request if this monitor is read-only."""
    if settings.MONITOR.read_only:
        raise ConflictError(READ_ONLY)


def require_allowed(assessment: Assessment, force: Force, reason: str) -> str:
    """Refuse an operator's request unless the policy allows it, or its risks are accepted with a reason.

    Returns the reason as the audit log keeps it.
    """
    if assessment.refusal:
        raise ConflictError(assessment.refusal)
    if not assessment.risks:
        return audit.optional_reason(reason)
    if force is not True and assessment.unaccepted(force or ()):
        explanation = " ".join(map(assessment.explain, assessment.risks))
        message = f"This retry is unsafe. {explanation} To send it anyway, force it with a reason."
        raise UnsafeRetryError(message, assessment.risks)
    return audit.required_reason(reason)


def new_retry(
    uow: UnitOfWork,
    letter: DeadLetter,
    record: OutgoingRecord,
    entry: AuditEntry,
    accepted_risks: Collection[Risk] = (),
) -> OutboxMessage:
    """Make the message for a retry of a locked letter, and mark the letter as retrying."""
    message = new_message(uow, record, entry, accepted_risks)
    message.letter = letter
    message.earlier_mark = letter_transitions.current_mark(letter)
    message.earlier_attempts = letter.attempts
    letter.send_problem = ""
    letter_transitions.retry_queued(letter, uow.now)
    return message


def new_resend(
    uow: UnitOfWork,
    saga: LoadedSaga,
    wait: Wait,
    awaited: AwaitedRecord,
    entry: AuditEntry,
    accepted_risks: Collection[Risk] = (),
) -> OutboxMessage:
    """Make the message that sends again the record on which a locked saga waits."""
    record = awaited.record
    headers = tuple(header for header in record.headers if header[0] != ACTION_HEADER)
    outgoing = OutgoingRecord(record.topic, record.partition, record.key, record.value, headers)
    message = new_message(uow, outgoing, entry, accepted_risks)
    message.as_given = True
    message.saga_id = saga.row.id
    message.step, message.item, message.undoing = wait
    message.item_names = join_items(awaited.items)
    uow.subjects.add(Subject.LETTERS)
    return message


def new_message(
    uow: UnitOfWork, record: OutgoingRecord, entry: AuditEntry, accepted_risks: Collection[Risk] = ()
) -> OutboxMessage:
    """Make the message that carries out an audited action."""
    message = OutboxMessage(action=entry, accepted_risks=list(accepted_risks), requested_at=uow.now, not_before=uow.now)
    set_record(message, record)
    return message


def set_record(message: OutboxMessage, record: OutgoingRecord) -> None:
    """Give a message its destination and content."""
    message.topic = record.topic
    message.partition = record.partition
    message.key = record.key
    message.value = record.value
    message.headers = pack_headers(record.headers)
