"""What happened to a dead letter: each time it was dead-lettered, and each action with what came of it."""

from dataclasses import dataclass

from saga_monitor.domain.times import Micros
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage, StoredRecord
from saga_monitor.store.models.outbox import CANCELLED, FAILED, UNDER_WAY

_MOST = 100


@dataclass(frozen=True)
class HistoryEntry:
    time: Micros
    record_id: int | None = None
    """Set where the letter was dead-lettered."""
    action: AuditEntry | None = None
    send: OutboxMessage | None = None
    outcome: str = ""
    """Of a retry: `retrying`, `recovered`, `failed_again`, `unconfirmed` or `not_sent`."""

    @property
    def is_altered(self) -> bool:
        return bool(self.send and self.send.letter_id and self.send.as_given)


def history_of(letter: DeadLetter) -> list[HistoryEntry]:
    """The latest, oldest first."""
    attempts = StoredRecord.objects.filter(letter_id=letter.pk).order_by("-time").values_list("id", "time")[:_MOST]
    actions = AuditEntry.objects.filter(letter_id=letter.pk).order_by("-id")[:_MOST]
    sends = OutboxMessage.objects.filter(action__in=[action.pk for action in actions]).defer("key", "value", "headers")
    by_action = {send.action_id: send for send in sends}
    outcomes = _outcomes(letter, sorted((send for send in sends if send.letter_id), key=lambda send: send.pk))
    happenings = [HistoryEntry(time, record_id) for record_id, time in attempts]
    for action in reversed(actions):
        send = by_action.get(action.pk)
        happenings.append(HistoryEntry(action.time, None, action, send, outcomes.get(send.pk, "") if send else ""))
    return sorted(happenings, key=lambda each: each.time)


def _outcomes(letter: DeadLetter, retries: list[OutboxMessage]) -> dict[int, str]:
    outcomes = {send.pk: "not_sent" for send in retries if send.state in (FAILED, CANCELLED)}
    gone = [send for send in retries if send.pk not in outcomes]
    for send, following in zip(gone, [*gone[1:], None], strict=False):
        attempts_after = following.earlier_attempts if following else letter.attempts
        if send.state in UNDER_WAY:
            outcomes[send.pk] = "retrying"
        elif attempts_after > send.earlier_attempts:
            outcomes[send.pk] = "failed_again"
        else:
            is_current = following is None and letter.status in ("retrying", "recovered")
            outcomes[send.pk] = letter.status if is_current else "unconfirmed"
    return outcomes
