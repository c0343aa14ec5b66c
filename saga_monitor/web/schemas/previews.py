"""Previews of a retry, an edit or a re-send as JSON."""

from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.times import SECOND
from saga_monitor.services.dead_letters.preview import Preview
from saga_monitor.store.models import TopicConsumers
from saga_monitor.web.schemas.base import ResponseSchema
from saga_monitor.web.schemas.records import Content, to_content


class TopicConsumersObject(ResponseSchema):
    """The consumer groups that read a topic."""

    topic: str
    consumer_groups: list[str]
    problem: str | None = Field(description="Why there may be other groups.")

    @classmethod
    def from_consumers(cls, consumers: TopicConsumers) -> Self:
        return cls(topic=consumers.topic, consumer_groups=consumers.groups, problem=consumers.problem or None)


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

    @classmethod
    def from_preview(cls, preview: Preview, **subclass_fields: Any) -> Self:
        record = preview.record
        has_subscribers = preview.is_event and preview.topic
        return cls(
            refusal=preview.refusal or None,
            risks=preview.explained_risks,
            topic=preview.topic,
            partition=preview.partition,
            key=to_content(record.key) if record else None,
            value=to_content(record.value) if record else None,
            headers=[(name, to_content(value)) for name, value in record.headers] if record else [],
            subscribers=TopicConsumersObject.from_consumers(preview.audience) if has_subscribers else None,
            expects_answer=preview.expects_answer,
            timeout_seconds=preview.timeout / SECOND,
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
    warning: str
