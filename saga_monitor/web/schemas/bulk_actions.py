"""Bulk retries and the result of resolving many letters, as JSON."""

from typing import Self

from pydantic import Field

from saga_monitor.domain.states import BulkStatus
from saga_monitor.domain.times import iso
from saga_monitor.store.models import BulkItem, BulkRetry
from saga_monitor.web.schemas.base import ResponseSchema
from saga_monitor.web.schemas.dead_letters import LetterObject
from saga_monitor.web.schemas.previews import TopicConsumersObject


class BulkObject(ResponseSchema):
    """A bulk retry and its progress."""

    id: int
    status: BulkStatus
    actor: str
    rate: float
    canary: int
    total: int
    waiting: int = Field(description="The letters that are not sent so far.")
    recovered: int
    failed_again: int
    unconfirmed: int
    skipped: int
    skipped_because: dict[str, int]
    retrying: int = Field(description="The letters that are queued or sent, with no outcome yet.")
    note: str | None = Field(description="Why it halted, or is not sending just now.")
    created_at: str
    finished_at: str | None

    @classmethod
    def from_bulk(cls, bulk: BulkRetry) -> Self:
        return cls(
            id=bulk.pk,
            status=BulkStatus(bulk.status),
            actor=bulk.actor,
            rate=bulk.rate,
            canary=bulk.canary,
            total=bulk.total,
            waiting=bulk.waiting,
            recovered=bulk.recovered,
            failed_again=bulk.failed_again,
            unconfirmed=bulk.unconfirmed,
            skipped=bulk.skipped,
            skipped_because=bulk.skipped_because,
            retrying=bulk.awaiting,
            note=bulk.note or None,
            created_at=iso(bulk.created_at),
            finished_at=iso(bulk.finished_at) if bulk.finished_at else None,
        )


class BulkList(ResponseSchema):
    items: list[BulkObject]
    next: str | None


class BulkLetter(LetterObject):
    """A letter of a bulk retry, with what came of it."""

    outcome: str
    skipped_because: str | None

    @classmethod
    def from_item(cls, item: BulkItem) -> Self:
        return cls.from_letter(item.letter, outcome=item.outcome, skipped_because=item.skip_reason or None)


class BulkLetterList(ResponseSchema):
    items: list[BulkLetter]
    next: str | None


class PlanObject(ResponseSchema):
    """What a bulk retry would send, and what it would skip."""

    to_send: int
    skipped_because: dict[str, int]
    without_answer: int = Field(description="The letters whose step has no reply. They end as `unconfirmed` at best.")
    destinations: dict[str, int]
    subscribers: list[TopicConsumersObject] = Field(description="For the events among them: who gets them again.")


class Resolved(ResponseSchema):
    """How many of the selected letters were resolved."""

    resolved: int
    skipped: int = Field(description="The letters that were closed already, or were being sent.")
