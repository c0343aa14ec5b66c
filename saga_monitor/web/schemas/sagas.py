"""Sagas and their events as JSON."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.blame import FailureKind
from saga_monitor.domain.money import amount_text
from saga_monitor.domain.states import Resolution, SagaState
from saga_monitor.domain.stuck_causes import CauseKind
from saga_monitor.domain.times import iso
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.causes import CauseFilter, StepCause, causes_of
from saga_monitor.services.sagas.particulars import Particulars, particulars_of
from saga_monitor.services.sagas.queries import stored_saga_object
from saga_monitor.services.sagas.timeline import TimelineEvent
from saga_monitor.store.columns import split_dimensions, split_names
from saga_monitor.store.models import Saga, StuckPeriod
from saga_monitor.web.schemas.base import ResponseSchema, Run, is_absent
from saga_monitor.web.schemas.records import RecordObject


class SagaObject(ResponseSchema):
    """Where a saga stands. The `replay` command and the live socket give the same object."""

    type: str
    id: str
    state: SagaState
    stuck: bool
    steps: dict[str, str]
    dead_letters: int = Field(description="How many of its dead letters are not closed.")
    findings: list[str]
    items: dict[str, dict[str, str]] | None = Field(
        default=None, exclude_if=is_absent, description="Each item's status, by step. Only where a step has `each`."
    )
    run: Run = None

    @classmethod
    def from_saga(cls, definitions: ActiveDefinitions, saga: Saga, **subclass_fields: Any) -> Self:
        return cls(**stored_saga_object(definitions, saga), **subclass_fields)


class ResolvedSaga(SagaObject):
    warning: str | None = Field(description="Set where a record for the saga is in Kafka, and may yet be handled.")


class SagaReference(ResponseSchema):
    type: str
    id: str


class BlockingRecord(ResponseSchema):
    """The record at the head of a blocked partition."""

    offset: int | None = Field(description="Null where the group has never committed on the partition.")
    saga: SagaReference | None


class CauseObject(ResponseSchema):
    """Why a stuck saga waits for one step. `topic`, `partition` and `offset` locate the record that it waits on."""

    kind: CauseKind
    step: str | None
    group: str | None = Field(description="The consumer group that has not read the record, or else one that has.")
    topic: str | None
    partition: int | None
    offset: int | None
    detail: str = Field(description="The evidence, and what it cannot tell apart.")
    blocked_by: BlockingRecord | None

    @classmethod
    def from_cause(cls, found: StepCause) -> Self:
        cause = found.cause
        blocked_by = None
        if cause.kind == CauseKind.PARTITION_BLOCKED:
            saga = SagaReference(type=found.head_saga[0], id=found.head_saga[1]) if found.head_saga else None
            blocked_by = BlockingRecord(offset=cause.head_offset, saga=saga)
        topic, partition, offset = found.position or (None, None, None)
        return cls(
            kind=cause.kind,
            step=found.step or None,
            group=cause.group,
            topic=topic,
            partition=partition,
            offset=offset,
            detail=cause.detail,
            blocked_by=blocked_by,
        )


class StuckPeriodObject(ResponseSchema):
    """A time during which a saga was stuck."""

    steps: list[str]
    began: str
    ended: str | None = Field(description="Null while it lasts.")

    @classmethod
    def from_period(cls, period: StuckPeriod) -> Self:
        ended = None if period.ended is None else iso(period.ended)
        return cls(steps=split_names(period.steps), began=iso(period.began), ended=ended)


class ListedSaga(SagaObject):
    """Where a saga stands, what it is about, and what went wrong with it."""

    cause: CauseObject | None = Field(description="The most pressing cause. Null unless the saga is stuck.")
    amount: str | None = Field(description="An exact decimal, such as `1250.00`.")
    currency: str | None
    dimensions: dict[str, str] = Field(description="The value of each of its `dimensions` fields.")
    search: dict[str, list[str]] = Field(description="The values of each of its `search` fields that is not hidden.")
    failed_step: str | None = Field(description="The step that its rollback is put down to.")
    failure_kind: str | None = Field(description=f"How that step failed: one of {', '.join(FailureKind)}.")
    error: str | None = Field(description="The error of its newest waiting letter, or else that of its failure.")
    resolved_as: str | None = Field(description=f"The outcome of its resolution: one of {', '.join(Resolution)}.")
    stuck_periods: list[StuckPeriodObject]

    @classmethod
    def from_sagas(
        cls, definitions: ActiveDefinitions, sagas: Sequence[Saga], first_cause: CauseFilter | None = None
    ) -> list[Self]:
        causes = causes_of(sagas, first_cause)
        particulars = particulars_of(definitions, sagas)
        return [cls.from_parts(definitions, saga, causes[saga.pk], particulars[saga.pk]) for saga in sagas]

    @classmethod
    def from_parts(
        cls,
        definitions: ActiveDefinitions,
        saga: Saga,
        step_causes: Sequence[StepCause],
        particulars: Particulars,
        **subclass_fields: Any,
    ) -> Self:
        money = saga.money
        return cls.from_saga(
            definitions,
            saga,
            cause=CauseObject.from_cause(step_causes[0]) if step_causes else None,
            amount=amount_text(money.amount, money.currency) if money else None,
            currency=money.currency if money else None,
            dimensions=split_dimensions(saga.dimensions),
            search=particulars.search,
            failed_step=saga.failed_step,
            failure_kind=saga.failure_kind,
            error=particulars.error or None,
            resolved_as=saga.resolved_as,
            stuck_periods=[StuckPeriodObject.from_period(period) for period in particulars.stuck_periods],
            **subclass_fields,
        )


class SagaList(ResponseSchema):
    items: list[ListedSaga]
    next: str | None


class SignalObject(ResponseSchema):
    """What a record says about a step, or about the whole saga if `step` is null."""

    step: str | None
    signal: str


class EventObject(RecordObject):
    """A record that belongs to a saga."""

    time: str
    step: str | None
    signal: str | None = Field(description="A step's or the saga's signal, `also` or `dead_letter`.")
    signals: list[SignalObject] = Field(description="All of the record's signals, since it may carry several.")
    error: str | None
    decoded: str | None = Field(description="A value in a binary format, as JSON text.")

    @classmethod
    def from_event(cls, event: TimelineEvent) -> Self:
        first_step, first_signal = event.signals[0] if event.signals else (None, None)
        return cls.from_record(
            event.record,
            time=iso(event.time),
            step=first_step,
            signal=first_signal,
            # Pydantic turns dicts into nested objects faster than they can be built one by one.
            signals=[{"step": step, "signal": signal} for step, signal in event.signals],
            error=event.error or None,
            decoded=event.decoded,
        )


class SagaDetail(ListedSaga):
    """A saga with its events."""

    causes: list[CauseObject] = Field(description="One for each step that it is stuck at, the most pressing first.")
    started_at: str
    last_progress_at: str
    clock_warnings: list[str] = Field(description="How a producer's late clock bears on its state, flag or sends.")
    events: list[EventObject]
    next: str | None = Field(description="With `limit`: the cursor of the following events.")
