"""Audit entries as JSON."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.times import iso
from saga_monitor.services.audit import runs_of_entries
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.outcomes import SendResult, results_of_entries
from saga_monitor.store.models import AuditEntry
from saga_monitor.web.schemas.base import ACTOR_KINDS, OUTCOMES, ResponseSchema, Run


class AuditEntryObject(ResponseSchema):
    """One action in the audit log."""

    id: str
    actor: str
    action: str
    target: str
    reason: str
    time: str
    details: dict[str, Any]
    actor_kind: str | None = Field(description=ACTOR_KINDS)
    outcome: str | None = Field(description=f"What has come of it so far, if the action asked for a send: {OUTCOMES}")
    problem: str | None = Field(description="Why the send was called off, refused or left in doubt.")
    run: Run = None
    saga_type: str | None = Field(description="With `saga_id`: the saga that it acted on, or that of its letter.")
    saga_id: str | None
    part_of: str | None = Field(description="The id of the action on many sagas that did this to one of them.")

    @classmethod
    def from_entries(cls, definitions: ActiveDefinitions, entries: Sequence[AuditEntry]) -> list[Self]:
        """Describe a page of entries, reading the outcomes of all their sends together."""
        results = results_of_entries(definitions, entries)
        runs = runs_of_entries(entries)
        return [cls.from_entry(entry, results.get(entry.pk), runs.get(entry.pk)) for entry in entries]

    @classmethod
    def from_entry(cls, entry: AuditEntry, result: SendResult | None = None, run: int | None = None) -> Self:
        problem = result.message.problem if result else ""
        return cls(
            id=str(entry.uid),
            actor=entry.actor,
            action=entry.action,
            target=entry.target,
            reason=entry.reason,
            time=iso(entry.time),
            details=entry.details,
            actor_kind=entry.actor_kind,
            outcome=result.outcome if result else None,
            problem=problem or None,
            run=run or entry.saga_run,
            saga_type=entry.saga_type or None,
            saga_id=entry.saga_external_id or None,
            part_of=str(entry.part_of) if entry.part_of else None,
        )


class AuditEntryList(ResponseSchema):
    items: list[AuditEntryObject]
    next: str | None
