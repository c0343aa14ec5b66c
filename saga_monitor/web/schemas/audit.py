"""Audit entries as JSON."""

from typing import Any, Self

from saga_monitor.domain.times import iso
from saga_monitor.store.models import AuditEntry
from saga_monitor.web.schemas.base import ResponseSchema


class AuditEntryObject(ResponseSchema):
    """One action in the audit log."""

    id: str
    actor: str
    action: str
    target: str
    reason: str
    time: str
    details: dict[str, Any]

    @classmethod
    def from_entry(cls, entry: AuditEntry) -> Self:
        return cls(
            id=str(entry.uid),
            actor=entry.actor,
            action=entry.action,
            target=entry.target,
            reason=entry.reason,
            time=iso(entry.time),
            details=entry.details,
        )


class AuditEntryList(ResponseSchema):
    items: list[AuditEntryObject]
    next: str | None
