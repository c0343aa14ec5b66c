"""The figures of the overview and of a saga type's page, as the API gives them."""

from typing import Self

from pydantic import Field

from saga_monitor.domain.blame import FailureKind
from saga_monitor.domain.money import totals_text
from saga_monitor.domain.times import SECOND, Micros
from saga_monitor.services.sagas.held_money import Held
from saga_monitor.services.sagas.statistics import Durations, ObjectiveStatus, time_text
from saga_monitor.services.sagas.stuck_history import StuckSpan
from saga_monitor.services.sagas.waves import Wave
from saga_monitor.web.schemas.base import ResponseSchema


def seconds(span: Micros | None) -> float | None:
    return None if span is None else span / SECOND


class HeldObject(ResponseSchema):
    """The money in some sagas, each counted once."""

    amounts: dict[str, str] = Field(description="Exact decimals by currency.")
    without_amount: int = Field(description="How many of the sagas have no amount.")

    @classmethod
    def from_held(cls, held: Held | None) -> Self | None:
        return cls(amounts=totals_text(held.totals), without_amount=held.without_amount) if held else None


class DurationsObject(ResponseSchema):
    """Percentiles of what ended in the range, estimated to within 10%. They are null if nothing did."""

    count: int
    p50_seconds: float | None
    p95_seconds: float | None

    @classmethod
    def from_durations(cls, durations: Durations) -> Self:
        return cls(count=durations.count, p50_seconds=seconds(durations.p50), p95_seconds=seconds(durations.p95))


class ErrorCount(ResponseSchema):
    """One group of errors."""

    error: str = Field(description="The group, as the filter `error` takes it.")
    count: int


class StepStatistics(ResponseSchema):
    """One step of a saga type."""

    step: str
    owner: str | None
    runbook: str | None
    durations: DurationsObject
    objective_seconds: float | None
    objective_status: ObjectiveStatus | None
    stuck: int = Field(description="The sagas that are stuck at it now.")
    stuck_money: HeldObject | None
    failures: int = Field(description="The rollbacks that are put down to it, also those that still go on.")
    failure_kinds: dict[FailureKind, int]
    errors: list[ErrorCount] = Field(description="The commonest, of the sagas that started from `errors_since` on.")
    failures_by_slot: list[int]
    p95_seconds_by_slot: list[float | None]


class StuckSlot(ResponseSchema):
    """The sagas that were stuck in one slot. Its times are those of the filters of the same names."""

    stuck_since: str
    stuck_until: str | None = Field(description="Null for the last slot, which is open-ended.")
    count: int = Field(description="Those that were stuck at some time in it.")
    at_end: int = Field(description="Those that were still stuck at its end.")

    @classmethod
    def from_span(cls, span: StuckSpan) -> Self:
        until = None if span.until is None else time_text(span.until)
        return cls(stuck_since=time_text(span.since), stuck_until=until, count=span.sagas, at_end=span.at_end)


class WaveObject(ResponseSchema):
    """A step that fails far more often than it did, among the sagas that started from `since` on."""

    step: str
    since: str
    failures: int
    share: float
    usual_share: float | None = Field(description="Null where too few came before, and the share is merely high.")

    @classmethod
    def from_wave(cls, wave: Wave) -> Self:
        return cls(
            step=wave.step,
            since=time_text(wave.since),
            failures=wave.during.failed,
            share=wave.during.rate,
            usual_share=wave.usual.rate if wave.usual else None,
        )


class TypeStatistics(ResponseSchema):
    """One saga type. The counts of outcomes and failures are of the sagas that started in the range."""

    type: str
    started: int
    completed: int
    failed: int
    unknown_outcome: int = Field(description="Resolved with no known outcome. They count for neither side.")
    success_rate: float | None = Field(description="`completed` of `completed` and `failed`, from 0 to 1.")
    durations: DurationsObject
    in_flight: int = Field(description="This, `stuck` and the money are as of now, whatever the range.")
    stuck: int
    stuck_money: HeldObject | None = Field(description="Null if none is stuck, or the type has no `amount`.")
    dead_letter_money: HeldObject | None = Field(description="That of the sagas with a letter that is not closed.")
    amounts_at_risk: dict[str, str] = Field(description="Of the sagas that are stuck, have such a letter, or both.")
    waves: list[WaveObject]
    errors_since: str = Field(description="Later than the range's beginning where it has very many rollbacks.")
    steps: list[StepStatistics]
    stuck_by_slot: list[StuckSlot]


class Statistics(ResponseSchema):
    """The figures of the saga types over one range of time, which is divided into equal slots."""

    range: str
    since: str
    until: str
    slot_seconds: int
    types: list[TypeStatistics]
