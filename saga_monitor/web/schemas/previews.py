"""Previews of a retry, an edit or a re-send as JSON."""

from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.consumer_groups import Consumption, ReadStatus
from saga_monitor.domain.money import totals_text
from saga_monitor.domain.times import SECOND, Micros, iso
from saga_monitor.services.dead_letters.preview import Preview
from saga_monitor.services.dead_letters.warnings import describe_copies
from saga_monitor.store import clock
from saga_monitor.store.models import TopicConsumers
from saga_monitor.web.schemas.base import ResponseSchema
from saga_monitor.web.schemas.records import Content, to_content


def age_in_seconds(instant: Micros | None) -> float | None:
    """Say how long ago something was. A producer's clock may be ahead, which gives zero."""
    return max(clock.now() - instant, 0) / SECOND if instant else None


class TopicConsumersObject(ResponseSchema):
    """The consumer groups that read a topic."""

    topic: str
    consumer_groups: list[str]
    problem: str | None = Field(description="Why there may be other groups.")

    @classmethod
    def from_consumers(cls, consumers: TopicConsumers) -> Self:
        return cls(topic=consumers.topic, consumer_groups=consumers.groups, problem=consumers.problem or None)


class OtherCopies(ResponseSchema):
    """Whether the record's other copies in Kafka were read. It describes the one that speaks most against a send."""

    consumption: Consumption
    group: str | None = Field(description="The consumer group that has not read it, or else one that has.")
    topic: str
    partition: int
    offset: int
    detail: str

    @classmethod
    def from_status(cls, status: ReadStatus) -> Self:
        return cls(
            consumption=status.consumption,
            group=status.group,
            topic=status.position.topic,
            partition=status.position.partition,
            offset=status.position.offset,
            detail=describe_copies(status),
        )


class PreviewObject(ResponseSchema):
    """What would be sent, where to, and with what risks.

    Redacted fields stay hidden. A viewer gets no key, value or headers of a letter that has no saga.
    """

    refusal: str | None = Field(description="Why it cannot be sent now, even with `force`.")
    risks: dict[str, str] = Field(description="If there are any, sending needs `force` and a `reason`.")
    topic: str | None
    partition: int | None = Field(description="Null where the key chooses the partition, as in Java's producer.")
    key: Content
    value: Content
    headers: list[tuple[str, Content]]
    subscribers: TopicConsumersObject | None = Field(description="For an event: who gets it again.")
    expects_answer: bool
    timeout_seconds: float
    produced_at: str | None = Field(description="When the record was first produced, or else first dead-lettered.")
    age_seconds: float | None = Field(description="The time since `produced_at`.")
    caution: str | None = Field(description="What the monitor could not check. It does not stop the send.")
    other_copies: OtherCopies | None = Field(description="Null where every known copy was dead-lettered.")
    amounts: dict[str, str] = Field(description="The saga's amount under its currency. Empty where it has none.")

    @classmethod
    def from_preview(cls, preview: Preview, **subclass_fields: Any) -> Self:
        record = preview.record
        has_subscribers = preview.is_event and preview.topic
        copies = preview.assessment.other_copies
        return cls(
            refusal=preview.refusal or None,
            risks=preview.explained_risks,
            topic=preview.topic,
            partition=preview.partition,
            key=to_content(record.key) if record else None,
            value=to_content(record.value) if record else None,
            headers=[(name, to_content(value)) for name, value in record.headers] if record else [],
            subscribers=TopicConsumersObject.from_consumers(preview.topic_consumers) if has_subscribers else None,
            expects_answer=preview.expects_answer,
            timeout_seconds=preview.timeout / SECOND,
            produced_at=iso(preview.produced_at) if preview.produced_at else None,
            age_seconds=age_in_seconds(preview.produced_at),
            caution=preview.assessment.caution or None,
            other_copies=OtherCopies.from_status(copies) if copies else None,
            amounts=totals_text(preview.amounts),
            **subclass_fields,
        )


class LetterPreview(PreviewObject):
    """The preview of a retry, with the letter's error and stack trace."""

    error: str
    trace: str | None


class EditPreview(PreviewObject):
    """The preview of an edited retry, with what the edit changes."""

    diff: list[str] = Field(description="The lines of a unified diff.")


class ResendPreview(PreviewObject):
    """The preview of a re-send, with the step that it is for."""

    step: str | None
    item: str | None = Field(description="For a step with `each`: the item that it is for.")
    reaches_other_items: bool = Field(description="Whether the record is for the step's other items too.")
    warning: str
