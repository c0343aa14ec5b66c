"""The JSON of the summary of a set of sagas."""

from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.money import totals_text
from saga_monitor.domain.telling_values import Telling
from saga_monitor.domain.times import iso
from saga_monitor.services.sagas.error_groups import ErrorGroup
from saga_monitor.services.sagas.filter_parser import filter_query
from saga_monitor.services.sagas.in_common import Compared
from saga_monitor.services.sagas.summary import MAX_EXACT, SagaSummary
from saga_monitor.web.schemas.base import ResponseSchema

_FILTER = "The query string that narrows the set to these sagas."


class ErrorGroupObject(ResponseSchema):
    """The sagas that have one error at one step, in their failure or in a waiting dead letter."""

    step: str | None
    error: str = Field(description="The text of one of them or, where there is none, what happened in words.")
    count: int
    error_group: str | None = Field(description="What their texts share. Null where there is no text.")
    dead_lettered: int = Field(description="How many of them have it in a waiting dead letter.")
    filter: str | None = Field(description="The query string that narrows the set to this error, if one can.")

    @classmethod
    def from_group(cls, group: ErrorGroup) -> Self:
        return cls(
            step=group.step or None,
            error=group.error,
            count=group.count,
            error_group=group.cause or None,
            dead_lettered=group.with_letters,
            filter=filter_query(group.narrowed) if group.narrowed else None,
        )


class _Shares(ResponseSchema):
    count: int
    share: float = Field(description="Of the set's sagas of that type, from 0 to 1.")
    baseline_share: float = Field(description="Of that type's other sagas, from 0 to 1.")
    type: str
    filter: str = Field(description=_FILTER)


class FieldValueObject(ResponseSchema):
    field: str
    value: str


class TellingValue(_Shares, FieldValueObject):
    """A dimension's value that is far more common in the set than among its type's other sagas."""


class TellingPair(_Shares):
    """Two values that say more together than any says alone."""

    values: list[FieldValueObject]


class SagaSummaryObject(ResponseSchema):
    """The size of a set of sagas, and what they have in common."""

    count: int
    amounts: dict[str, str] = Field(description="Exact totals by currency.")
    without_amount: int = Field(description="How many of the sagas have no amount, and so are in no total.")
    counted_at: str = Field(description="When `count` and `amounts` were exact.")
    errors: list[ErrorGroupObject] = Field(description="The largest group first.")
    more_errors: int = Field(description="How many smaller groups `errors` leaves out.")
    dimensions: list[TellingValue] = Field(description="The most telling first.")
    pair: TellingPair | None
    comparison: Compared = Field(
        description="Only with `compared` does an empty `dimensions` mean that none stands out."
    )
    sample_size: int | None = Field(
        description=f"Above {MAX_EXACT:,} sagas: from how many of them `errors`, `dimensions` and `pair` are estimated."
    )

    @classmethod
    def from_summary(cls, summary: SagaSummary) -> Self:
        def shares(telling: Telling) -> dict[str, Any]:
            return {
                "count": telling.count,
                "share": telling.share,
                "baseline_share": telling.baseline_share,
                "type": telling.saga_type,
                "filter": filter_query(summary.narrowed_to(telling)),
            }

        def pair_of(telling: Telling) -> TellingPair:
            values = [FieldValueObject(field=field, value=value) for field, value in telling.values]
            return TellingPair(values=values, **shares(telling))

        totals, in_common = summary.totals, summary.in_common
        return cls(
            count=totals.count,
            amounts=totals_text(totals.amounts),
            without_amount=totals.without_amount,
            counted_at=iso(totals.counted_at),
            errors=[ErrorGroupObject.from_group(group) for group in summary.errors],
            more_errors=summary.more_errors,
            dimensions=[TellingValue(**each.values[0]._asdict(), **shares(each)) for each in in_common.values],
            pair=pair_of(in_common.pair) if in_common.pair else None,
            comparison=in_common.compared,
            sample_size=summary.sample_size,
        )
