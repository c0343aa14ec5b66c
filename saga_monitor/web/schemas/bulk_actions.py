"""Bulk retries and re-sends, and the result of resolving many letters, as JSON."""

from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.money import totals_text
from saga_monitor.domain.states import BulkStatus
from saga_monitor.domain.times import iso
from saga_monitor.services.bulk_actions.items import AnnotatedItem
from saga_monitor.services.bulk_actions.pace import Pace
from saga_monitor.services.bulk_actions.plan import Plan
from saga_monitor.services.dead_letters.failures import StepError
from saga_monitor.services.dead_letters.resolve import ResolvePreview, resolve_warning
from saga_monitor.services.dead_letters.warnings import BULK_RESEND_WARNING, bulk_caution
from saga_monitor.store.bulk_item_rows import ResendItem
from saga_monitor.store.models import BulkRetry
from saga_monitor.web.schemas.base import ACTOR_KINDS, ResponseSchema, Run
from saga_monitor.web.schemas.dead_letters import LetterObject
from saga_monitor.web.schemas.previews import TopicConsumersObject, age_in_seconds
from saga_monitor.web.schemas.sagas import SagaReference

_AS_OF = "Pass it to the action, which then leaves out all that this preview did not count."


class BulkObject(ResponseSchema):
    """A bulk retry or re-send, and its progress. A re-send counts its records, and a saga that it left out as one."""

    id: int
    status: BulkStatus = Field(description="`done` is a success only where `recovered` equals `total`.")
    actor: str
    rate: float
    canary: int
    total: int
    waiting: int = Field(description="Those that are not sent so far.")
    recovered: int
    failed_again: int
    unconfirmed: int
    skipped: int
    skipped_because: dict[str, int]
    retrying: int = Field(description="Those that are queued or sent, with no outcome yet.")
    note: str | None = Field(description="Why it halted, or is not sending just now.")
    created_at: str
    finished_at: str | None
    step_failed: int = Field(description="Those whose step answered with its `failed` signal.")
    actor_kind: str | None = Field(description=ACTOR_KINDS)

    @classmethod
    def from_bulk(cls, bulk: BulkRetry, **subclass_fields: Any) -> Self:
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
            step_failed=bulk.step_failed,
            actor_kind=bulk.actor_kind,
            **subclass_fields,
        )


class StepErrorObject(ResponseSchema):
    """The failures that share a step and a cause."""

    step: str
    error: str | None = Field(description="The text of one of them. Null where the definition names no `error` field.")
    count: int


class BulkDetail(BulkObject):
    """A bulk retry or re-send, with its pace and the errors that its steps answered with."""

    step_errors: list[StepErrorObject] = Field(description="Of the latest failed steps, the most common first.")
    achieved_rate: float | None = Field(description="Sends a second, lately. Null unless the rest are going out.")
    held_back_by: str | None = Field(description="Why that is well below `rate`.")

    @classmethod
    def with_errors(cls, bulk: BulkRetry, errors: list[StepError], pace: Pace) -> Self:
        objects = [StepErrorObject(step=each.step, error=each.error or None, count=each.letters) for each in errors]
        return cls.from_bulk(bulk, step_errors=objects, achieved_rate=pace.rate, held_back_by=pace.held_back_by or None)


class BulkList(ResponseSchema):
    items: list[BulkObject]
    next: str | None


class BulkLetter(LetterObject):
    """A letter of a bulk retry, with what came of it."""

    outcome: str
    skipped_because: str | None

    @classmethod
    def from_item(cls, item: AnnotatedItem) -> Self:
        return cls.from_letter(item.letter, outcome=item.outcome, skipped_because=item.skip_reason or None)


class BulkLetterList(ResponseSchema):
    items: list[BulkLetter]
    next: str | None


class BulkSaga(ResponseSchema):
    """A record of a bulk re-send with what came of it, or a saga that was left out."""

    saga: SagaReference | None = Field(description="Null once it has been removed.")
    run: Run = None
    step: str | None
    item: str | None
    undoing: bool = Field(description="Whether the record is the step's compensation.")
    outcome: str
    skipped_because: str | None
    problem: str | None = Field(description="Why it was queued and then not sent, or is held up.")

    @classmethod
    def from_item(cls, item: AnnotatedItem) -> Self:
        saga = item.stored_saga
        return cls(
            saga=SagaReference(type=saga.type, id=saga.external_id) if saga else None,
            run=saga.run if saga else None,
            step=item.step or None,
            item=item.item or None,
            undoing=item.undoing,
            outcome=item.outcome,
            skipped_because=item.skip_reason or None,
            problem=item.send.problem or None if item.send else None,
        )


class BulkSagaList(ResponseSchema):
    items: list[BulkSaga]
    next: str | None


class SkippedRiskObject(ResponseSchema):
    """A risk for which some letters or sagas would be skipped. Each may have several."""

    risk: str
    explanation: str
    count: int


class PlanObject(ResponseSchema):
    """What a bulk retry would send, and what it would skip."""

    to_send: int
    skipped_because: dict[str, int]
    without_answer: int = Field(description="The letters whose step has no reply. They end as `unconfirmed` at best.")
    destinations: dict[str, int]
    subscribers: list[TopicConsumersObject] = Field(description="For the events among them: who gets them again.")
    oldest_at: str | None = Field(description="When the oldest letter to send was first dead-lettered.")
    newest_at: str | None
    age_seconds: float | None = Field(description="The time since `oldest_at`.")
    risks: list[SkippedRiskObject] = Field(description="Why the `unsafe` letters would be skipped.")
    cautions: int = Field(description="The letters to send that have another copy in Kafka, which may be unread.")
    caution: str | None = Field(description="The same, as a sentence.")
    as_of: str = Field(description=_AS_OF)
    amounts: dict[str, str] = Field(description="By currency, of the sagas that it would send for, each once.")

    @classmethod
    def from_plan(cls, plan: Plan[Any], **subclass_fields: Any) -> Self:
        return cls(
            to_send=len(plan.order),
            skipped_because=plan.skipped_because,
            without_answer=plan.without_answer,
            destinations=plan.destinations,
            subscribers=[TopicConsumersObject.from_consumers(consumers) for consumers in plan.topic_consumers],
            oldest_at=iso(plan.oldest_at) if plan.oldest_at else None,
            newest_at=iso(plan.newest_at) if plan.newest_at else None,
            age_seconds=age_in_seconds(plan.oldest_at),
            risks=[
                SkippedRiskObject(risk=each.risk, explanation=each.explanation, count=each.skipped)
                for each in plan.risks
            ],
            cautions=plan.cautions,
            caution=bulk_caution(plan.cautions, plan.kind) or None,
            as_of=plan.as_of,
            amounts=totals_text(plan.amounts),
            **subclass_fields,
        )


class ResendPlanObject(PlanObject):
    """What a bulk re-send would send, and which sagas it would skip."""

    to_send: int = Field(description="The records. A saga may wait on several, for parallel steps or for items.")
    without_answer: int = Field(description="The records whose step has no reply. They end as `unconfirmed` at best.")
    oldest_at: str | None = Field(description="When the oldest record to send was produced.")
    risks: list[SkippedRiskObject] = Field(description="Why the `unsafe` sagas would be skipped.")
    cautions: int = Field(description="The records to send of which the monitor cannot tell whether they were read.")
    count: int = Field(description="The sagas that it would send for.")
    skipped: int = Field(description="The other selected sagas. `skipped_because` counts them by reason.")
    warning: str

    @classmethod
    def from_resend_plan(cls, plan: Plan[ResendItem]) -> Self:
        return cls.from_plan(plan, count=len(plan.saga_ids), skipped=len(plan.skips), warning=BULK_RESEND_WARNING)


class ResolvePreviewObject(ResponseSchema):
    """What resolving a selection of letters would close."""

    count: int = Field(description="The selected letters that are not closed.")
    oldest_at: str | None = Field(description="When the oldest of them was first dead-lettered.")
    sends_in_kafka: int = Field(description="The retries and re-sends for their sagas that may yet be handled.")
    warning: str | None = Field(description="The same, as a sentence.")
    as_of: str = Field(description=_AS_OF)
    amounts: dict[str, str] = Field(description="The amounts of their sagas by currency, each saga counted once.")

    @classmethod
    def from_preview(cls, preview: ResolvePreview) -> Self:
        return cls(
            count=len(preview.letter_ids),
            oldest_at=iso(preview.oldest_at) if preview.oldest_at else None,
            sends_in_kafka=preview.sends_in_kafka,
            warning=resolve_warning(preview.sends_in_kafka) or None,
            as_of=preview.as_of,
            amounts=totals_text(preview.amounts),
        )


class Resolved(ResponseSchema):
    """How many of the selected letters were resolved."""

    resolved: int
    skipped: int = Field(description="The letters that were closed already, or were being sent.")
    warning: str | None = Field(description="Set where a retry or re-send is in Kafka, and may yet be handled.")
