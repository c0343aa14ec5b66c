"""A dead letter's history: each time it was dead-lettered, and each action with what came of it."""

from dataclasses import dataclass
from itertools import zip_longest

from saga_monitor.domain.retry_policy import SendOutcome, outcome_of
from saga_monitor.domain.states import LetterStatus, OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage, StoredRecord

# Of attempts, and of actions. A letter in a retry loop can have thousands.
_MAX_ENTRIES = 100


@dataclass(frozen=True)
class HistoryEntry:
    """One attempt of a letter, or one action on it."""

    time: Micros
    record_id: int | None = None
    """The record in the dead-letter topic, for an attempt."""
    action: AuditEntry | None = None
    send: OutboxMessage | None = None
    outcome: SendOutcome | None = None
    """For a retry."""

    @property
    def is_altered(self) -> bool:
        """Whether it is a retry that an admin edited."""
        return bool(self.send and self.send.letter_id and self.send.as_given)


def history_of(letter: DeadLetter) -> list[HistoryEntry]:
    """List the letter's latest attempts and actions, oldest first."""
    attempts = StoredRecord.objects.filter(letter_id=letter.pk).order_by("-time")
    history = [HistoryEntry(time, record_id) for record_id, time in attempts.values_list("id", "time")[:_MAX_ENTRIES]]

    entries = list(AuditEntry.objects.filter(letter_id=letter.pk).order_by("-id")[:_MAX_ENTRIES])
    messages = OutboxMessage.objects.filter(action__in=entries).defer("key", "value", "headers").order_by("id")
    by_entry = {message.action_id: message for message in messages}
    outcomes = _retry_outcomes(letter, [message for message in messages if message.letter_id])
    for entry in reversed(entries):
        message = by_entry.get(entry.pk)
        outcome = outcomes.get(message.pk) if message else None
        history.append(HistoryEntry(entry.time, action=entry, send=message, outcome=outcome))
    return sorted(history, key=lambda each: each.time)


def _retry_outcomes(letter: DeadLetter, retries: list[OutboxMessage]) -> dict[int, SendOutcome]:
    """Say what came of each retry, by message id. One failed if the letter gained an attempt before the next."""
    never_sent = (OutboxState.FAILED, OutboxState.CANCELLED)
    outcomes = {retry.pk: SendOutcome.NOT_SENT for retry in retries if retry.state in never_sent}
    others = [retry for retry in retries if retry.state not in never_sent]
    for retry, following in zip_longest(others, others[1:]):
        is_latest = following is None
        attempts_after = letter.attempts if is_latest else following.earlier_attempts
        outcomes[retry.pk] = outcome_of(
            OutboxState(retry.state),
            dead_lettered=attempts_after > retry.earlier_attempts,
            answered=is_latest and letter.status == LetterStatus.RECOVERED,
            in_time=is_latest and letter.status == LetterStatus.RETRYING,
        )
    return outcomes
