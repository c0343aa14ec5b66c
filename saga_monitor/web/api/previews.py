"""What a retry, an edit or a re-send would do, as the API gives it."""

from typing import Any

from ninja import Field, Schema

from saga_monitor.domain.times import SECOND
from saga_monitor.services.dead_letters.preview import Preview
from saga_monitor.store.models import TopicConsumers
from saga_monitor.web.api.schemas import Content, content


class AudienceObject(Schema):
    topic: str
    consumer_groups: list[str]
    problem: str | None = Field(description="Why there may be other groups.")


class PreviewObject(Schema):
    """Hidden fields are hidden. A viewer gets no key, value or headers of a letter with no saga."""

    refusal: str | None = Field(description="Why it cannot be sent now, whatever the `force`.")
    risks: dict[str, str] = Field(description="With any, it takes `force` and a `reason`.")
    topic: str | None
    partition: int | None = Field(description="Null where the key chooses, as in Java's producer.")
    key: Content
    value: Content
    headers: list[tuple[str, Content]]
    subscribers: AudienceObject | None = Field(description="For an event: who gets it again.")
    expects_answer: bool
    timeout_seconds: float


def preview_object(preview: Preview) -> dict[str, Any]:
    record = preview.record
    return {
        "refusal": preview.refusal or None,
        "risks": preview.explained_risks,
        "topic": preview.topic,
        "partition": preview.partition,
        "key": content(record.key) if record else None,
        "value": content(record.value) if record else None,
        "headers": [(name, content(value)) for name, value in record.headers] if record else [],
        "subscribers": audience_object(preview.audience) if preview.is_event and preview.topic else None,
        "expects_answer": preview.expects_answer,
        "timeout_seconds": preview.timeout / SECOND,
    }


def audience_object(audience: TopicConsumers) -> dict[str, Any]:
    return {"topic": audience.topic, "consumer_groups": audience.groups, "problem": audience.problem or None}
