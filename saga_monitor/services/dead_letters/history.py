"""A dead letter's history: each time it was dead-lettered, and each action with what came of it."""

from dataclasses import dataclass

from saga_monitor.domain.retry_policy import SendOutcome
from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.outcomes import results_of_entries
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage, StoredRecord

# Of attempts, and of actions. A letter in a retry loop can have thousands.
_MAX_ENTRIES = 100


@dataclass(frozen=True)
class HistoryEntry:
    """One attempt of a letter, or one action on it."""

    time: Micros
    record_id: int | None = None
    """The record in the dead-letter topic, for an attempt."""
    audit_entry: AuditEntry | None = None
    message: OutboxMessage | None = None
    outcome: SendOutcome | None = None
    """For an action that asked for a send."""

    @property
    def is_altered(self) -> bool:
        """Whether it is a retry that an admin edited."""
        return bool(self.message and self.message.letter_id and self.message.as_given)


def history_of(definitions: ActiveDefinitions, letter: DeadLetter) -> list[HistoryEntry]:
    """List the letter's latest attempts and actions, oldest first."""
    attempts = StoredRecord.objects.filter(letter_id=letter.pk).order_by("-time")
    history = [HistoryEntry(time, record_id) for record_id, time in attempts.values_list("id", "time")[:_MAX_ENTRIES]]

    entries = list(AuditEntry.objects.filter(letter_id=letter.pk).order_by("-id")[:_MAX_ENTRIES])
    results = results_of_entries(definitions, entries)
    for entry in reversed(entries):
        message, outcome = results.get(entry.pk, (None, None))
        history.append(HistoryEntry(entry.time, audit_entry=entry, message=message, outcome=outcome))
    return sorted(history, key=lambda each: each.time)
