"""The preview and the result of resolving a set of sagas, as JSON."""

from collections import Counter
from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.money import totals_text
from saga_monitor.services.dead_letters.resolve_sagas import (
    SKIP_EXPLANATIONS,
    ResolvedSagas,
    ResolveSkip,
    SagasPreview,
)
from saga_monitor.services.sagas.selection import amounts_of
from saga_monitor.web.schemas.base import ResponseSchema

_SKIPPED_BECAUSE = " ".join(f"`{why}`: {sentence}" for why, sentence in SKIP_EXPLANATIONS.items())
_WARNING = "Set where a send or an unread record is in Kafka, and may yet be handled."


class SagasPreviewObject(ResponseSchema):
    """What resolving a set of sagas would close, and what it would skip."""

    count: int = Field(description="The sagas that it would resolve.")
    amounts: dict[str, str] = Field(description="Their amounts, by currency.")
    in_flight: int = Field(description="Those of them that are open and not stuck.")
    dead_letters: int = Field(description="Their waiting letters, which it would close with no retry.")
    new_findings: dict[str, int] = Field(description="Their findings that it would acknowledge, given this `as_of`.")
    skipped: int
    skipped_because: dict[str, int] = Field(description=_SKIPPED_BECAUSE)
    explanations: dict[str, str] = Field(description="A sentence for each key of `skipped_because`.")
    sends_in_kafka: int = Field(description="The retries and re-sends for these sagas that may yet be handled.")
    warning: str | None = Field(description=_WARNING)
    as_of: str = Field(description="Pass it to the action, which then resolves no saga but these, as they are now.")

    @classmethod
    def from_preview(cls, preview: SagasPreview) -> Self:
        return cls(
            count=len(preview.row_ids),
            amounts=totals_text(preview.amounts),
            in_flight=preview.in_flight,
            dead_letters=preview.letters,
            new_findings=preview.new_findings,
            sends_in_kafka=preview.warnings.sends_in_kafka,
            warning=preview.warnings.sentence or None,
            as_of=preview.as_of,
            **_skips(preview.skipped_because),
        )


class ResolvedSagasObject(ResponseSchema):
    """How many of the selected sagas were resolved."""

    resolved: int
    amounts: dict[str, str] = Field(description="Their amounts, by currency.")
    skipped: int
    skipped_because: dict[str, int] = Field(description=_SKIPPED_BECAUSE)
    explanations: dict[str, str] = Field(description="A sentence for each key of `skipped_because`.")
    warning: str | None = Field(description=_WARNING)
    action_id: str | None = Field(description="The id of its entry in the audit log. Null if nothing was resolved.")

    @classmethod
    def from_result(cls, result: ResolvedSagas) -> Self:
        return cls(
            resolved=len(result.row_ids),
            amounts=totals_text(amounts_of(result.row_ids)),
            warning=result.warnings.sentence or None,
            action_id=str(result.entry.uid) if result.entry else None,
            **_skips(result.skipped_because),
        )


def _skips(skipped_because: Counter[ResolveSkip]) -> dict[str, Any]:
    return {
        "skipped": skipped_because.total(),
        "skipped_because": {why.value: count for why, count in skipped_because.items()},
        "explanations": {why.value: SKIP_EXPLANATIONS[why] for why in skipped_because},
    }
