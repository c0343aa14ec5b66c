"""Reads the audit log."""

from dataclasses import dataclass
from typing import Any

from django.db.models import Q, QuerySet

from saga_monitor.domain.times import iso, parse_instant
from saga_monitor.services.errors import InvalidError
from saga_monitor.store.columns import escape
from saga_monitor.store.models import Action


@dataclass(frozen=True)
class AuditFilter:
    actor: str = ""
    action: str = ""
    target: str = ""
    """Such as `dead-letters/7`, or a saga's id."""
    since: str = ""
    until: str = ""

    def rows(self) -> QuerySet[Action]:
        wanted = {"actor": self.actor, "action": escape(self.action)}
        rows = Action.objects.filter(**{column: value for column, value in wanted.items() if value})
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
        name := Action.objects.filter(action__gt=names[-1]).order_by("action").values_list("action", flat=True).first()
    ):
        names.append(name)
    return names[1:]


def action_object(action: Action) -> dict[str, Any]:
    return {
        "id": str(action.uid),
        "actor": action.actor,
        "action": action.action,
        "target": action.target,
        "reason": action.reason,
        "time": iso(action.time),
        "details": action.details,
    }
