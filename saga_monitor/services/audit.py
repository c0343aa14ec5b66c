"""Writes the audit log. Call it inside the transaction of the action itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from django.db import transaction
from django.db.models import Q, QuerySet

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.times import iso, parse_instant
from saga_monitor.live.publisher import publisher
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import InvalidError
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import AuditEntry, DeadLetter

LONGEST_REASON = 4000


def required_reason(reason: str) -> str:
    if not reason.strip():
        raise InvalidError("Give a reason: it goes into the audit log.")
    return optional_reason(reason)


def optional_reason(reason: str) -> str:
    if len(reason) > LONGEST_REASON:
        raise InvalidError(f"The reason is longer than {LONGEST_REASON} characters.")
    return reason.strip()


def entry(
    actor: Actor, action: str, target: DeadLetter | SagaKey | str, reason: str = "", **details: Any
) -> AuditEntry:
    """An entry that is not saved yet."""
    made = AuditEntry(time=clock.now(), actor=actor.name, action=action, reason=reason, details=details)
    if isinstance(target, DeadLetter):
        made.target, made.letter_id = f"dead-letters/{target.pk}", target.pk
        if target.saga_id:
            made.saga_type, made.saga_external_id = target.saga_type, target.saga_external_id
    elif isinstance(target, tuple):
        made.target = f"sagas/{target[0]}/{target[1]}"
        made.saga_type, made.saga_external_id = target
    else:
        made.target = target
    return made


def record(
    actor: Actor, action: str, target: DeadLetter | SagaKey | str, reason: str = "", **details: Any
) -> AuditEntry:
    made = entry(actor, action, target, reason, **details)
    save_all([made])
    return made


def save_all(entries: Sequence[AuditEntry]) -> None:
    AuditEntry.objects.bulk_create(entries, batch_size=500)
    transaction.on_commit(lambda: publisher.publish([], {"audit"}))


@dataclass(frozen=True)
class AuditFilter:
    actor: str = ""
    action: str = ""
    target: str = ""
    """Such as `dead-letters/7`, or a saga's id."""
    since: str = ""
    until: str = ""

    def rows(self) -> QuerySet[AuditEntry]:
        wanted = {"actor": self.actor, "action": escape(self.action)}
        rows = AuditEntry.objects.filter(**{column: value for column, value in wanted.items() if value})
        if self.target:
            rows = rows.filter(Q(target=self.target) | Q(saga_external_id=self.target))
        for name, text, lookup in (("since", self.since, "time__gte"), ("until", self.until, "time__lt")):
            if text:
                if (instant := parse_instant(text)) is None:
                    raise InvalidError(f"{name}: must be an ISO 8601 time, such as 2026-01-31T03:00Z.")
                rows = rows.filter(**{lookup: instant})
        return rows


def action_names() -> list[str]:
    """One step through the index for each, however long the log is."""
    names = [""]
    while (
        name := AuditEntry.objects.filter(action__gt=names[-1])
        .order_by("action")
        .values_list("action", flat=True)
        .first()
    ):
        names.append(name)
    return names[1:]


def audit_entry_object(action: AuditEntry) -> dict[str, Any]:
    return {
        "id": str(action.uid),
        "actor": action.actor,
        "action": action.action,
        "target": action.target,
        "reason": action.reason,
        "time": iso(action.time),
        "details": action.details,
    }
