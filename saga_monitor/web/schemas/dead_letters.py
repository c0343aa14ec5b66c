"""Dead letters, their history and groups, and re-sends as JSON."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from pydantic import Field

from saga_monitor.domain.money import Totals, amount_text, totals_text
from saga_monitor.domain.times import iso
from saga_monitor.services.dead_letters.groups import LetterGroup, SharedError
from saga_monitor.services.dead_letters.history import HistoryEntry
from saga_monitor.services.dead_letters.listing import SagaValues, saga_values_of
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import clock
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.web.schemas.base import ACTOR_KINDS, OUTCOMES, ResponseSchema, Run

_AMOUNTS = "The amounts of the letters' sagas by currency, each saga counted once."


class SagaName(ResponseSchema):
    """The type, id and run that identify a saga."""

    type: str
    id: str
    run: Run = None


class LetterObject(ResponseSchema):
    """A dead letter, without its record's content."""

    id: int
    status: str = Field(description="`recovered` means that its step answered, perhaps with a failure: see `answer`.")
    saga: SagaName | None
    step: str | None
    items: list[str] = Field(description="The items that it concerns. Empty where that is its whole step.")
    original_topic: str | None
    error: str
    attempts: int = Field(description="How often it was dead-lettered.")
    group: str
    first_at: str
    last_at: str
    send_problem: str | None = Field(description="Why its last retry was not sent.")
    claimed_by: str | None
    snoozed_until: str | None
    answer: str | None = Field(
        description="The signal with which its step answered: `completed`, `compensated` or `failed`. A letter whose "
        "answer is `failed` is closed, but is no recovery. A `resolved` letter has one if its step answered afterwards."
    )

    @classmethod
    def from_letter(cls, letter: DeadLetter, **subclass_fields: Any) -> Self:
        snoozed_until = letter.snoozed_until or 0
        return cls(
            id=letter.pk,
            status=letter.status,
            saga=SagaName(type=letter.saga_type, id=letter.saga_external_id, run=letter.saga_run)
            if letter.saga_id
            else None,
            step=letter.step or None,
            items=list(letter.items),
            original_topic=letter.original_topic,
            error=letter.error,
            attempts=letter.attempts,
            group=letter.group,
            first_at=iso(letter.first_at),
            last_at=iso(letter.last_at),
            send_problem=letter.send_problem or None,
            claimed_by=letter.claimed_by or None,
            snoozed_until=iso(snoozed_until) if snoozed_until > clock.now() else None,
            answer=letter.answer or None,
            **subclass_fields,
        )


class ListedLetter(LetterObject):
    """A dead letter, with what its saga is about."""

    amount: str | None = Field(description="Its saga's, as an exact decimal. Letters of one saga each repeat it.")
    currency: str | None
    dimensions: dict[str, str] = Field(description="The value of each of its saga's `dimensions` fields.")
    search: dict[str, list[str]] = Field(description="The values of its saga's `search` fields that are not hidden.")

    @classmethod
    def from_letters(cls, definitions: ActiveDefinitions, letters: Sequence[DeadLetter]) -> list[Self]:
        values = saga_values_of(definitions, letters)
        return [cls.from_values(letter, values[letter.pk]) for letter in letters]

    @classmethod
    def from_values(cls, letter: DeadLetter, values: SagaValues, **subclass_fields: Any) -> Self:
        money = values.money
        return cls.from_letter(
            letter,
            amount=amount_text(money.amount, money.currency) if money else None,
            currency=money.currency if money else None,
            dimensions=values.dimensions,
            search=values.search,
            **subclass_fields,
        )


class LetterList(ResponseSchema):
    items: list[ListedLetter]
    next: str | None
    amounts: dict[str, str] = Field(description=f"{_AMOUNTS} It covers every page.")


class HistoryEntryObject(ResponseSchema):
    """One thing that happened to a dead letter."""

    time: str
    what: str = Field(description="`dead_lettered`, or an action of the audit log.")
    actor: str | None
    reason: str | None = Field(description="The action's reason, or a comment's text.")
    outcome: str | None = Field(description=OUTCOMES)
    problem: str | None
    actor_kind: str | None = Field(description=ACTOR_KINDS)

    @classmethod
    def from_entry(cls, entry: HistoryEntry) -> Self:
        audit_entry = entry.audit_entry
        reason = audit_entry.reason if audit_entry else ""
        problem = entry.message.problem if entry.message else ""
        return cls(
            time=iso(entry.time),
            what=audit_entry.action if audit_entry else "dead_lettered",
            actor=audit_entry.actor if audit_entry else None,
            reason=reason or None,
            outcome=entry.outcome or None,
            problem=problem or None,
            actor_kind=audit_entry.actor_kind if audit_entry else None,
        )


class LetterDetail(ListedLetter):
    """A dead letter with its history."""

    history: list[HistoryEntryObject]
    step_error: str | None = Field(description="Where `answer` is `failed`: the error that the step gave, if any.")
    warning: str | None = Field(description="Set where the letter was resolved, and its step answered afterwards.")


class ResolvedLetter(LetterObject):
    """A dead letter that has just been resolved."""

    warning: str | None = Field(description="Set where a retry or re-send is in Kafka, and may yet be handled.")


class AcceptedRetry(LetterObject):
    """A dead letter whose retry is queued."""

    action_id: str = Field(description="The retry carries this id in the header `saga-monitor-action`.")


class GroupObject(ResponseSchema):
    """The dead letters that are not closed and share a saga type, a step and a cause."""

    id: str
    error: str = Field(description="The error of its oldest letter.")
    cause: str = Field(description="What its letters' errors have in common.")
    count: int
    saga_type: str
    step: str | None
    first_at: str
    last_at: str
    trend: Literal["rising", "steady", "falling", "stopped"]
    arrivals: list[int] = Field(
        description="How many letters came in each five minutes of the last hour, oldest first."
    )
    same_error: str = Field(
        description="Its id and those of the other groups with its cause, with commas between them. "
        "As a `group`, it makes one action cover that error in every saga type."
    )
    amounts: dict[str, str] = Field(description=_AMOUNTS)

    @classmethod
    def from_group(cls, group: LetterGroup, shared: SharedError | None, amounts: Totals) -> Self:
        return cls(
            id=group.id,
            error=group.example.error,
            cause=group.example.cause,
            count=group.count,
            saga_type=group.example.saga_type,
            step=group.example.step or None,
            first_at=iso(group.first_at),
            last_at=iso(group.last_at),
            trend=group.trend,
            arrivals=group.arrivals,
            same_error=shared.id if shared else group.id,
            amounts=totals_text(amounts),
        )


class GroupList(ResponseSchema):
    items: list[GroupObject]
    next: str | None
    amounts: dict[str, str] = Field(description=f"{_AMOUNTS} It covers every group.")


class Changed(ResponseSchema):
    """How many of the selected letters were changed."""

    changed: int


class ResendObject(ResponseSchema):
    """A re-send of the record that a stuck saga is waiting on."""

    action_id: str
    actor: str
    time: str
    step: str
    item: str | None = Field(description="For a step with `each`: the item that it was requested for.")
    topic: str
    outcome: str = Field(description=OUTCOMES)
    problem: str | None
    actor_kind: str | None = Field(description=ACTOR_KINDS)

    @classmethod
    def from_message(cls, message: OutboxMessage, outcome: str) -> Self:
        return cls(
            action_id=str(message.action.uid),
            actor=message.action.actor,
            time=iso(message.requested_at),
            step=message.step,
            item=message.item or None,
            topic=message.topic,
            outcome=outcome,
            problem=message.problem or None,
            actor_kind=message.action.actor_kind,
        )


class ResendList(ResponseSchema):
    items: list[ResendObject]
    next: None
