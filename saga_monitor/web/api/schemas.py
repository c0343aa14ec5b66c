"""What the API's lists, records and requests have in common."""

import base64
from typing import Annotated, Any

from ninja import Field, Schema
from pydantic import ConfigDict

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import iso


class Paging(Schema):
    limit: int = Field(100, ge=1, le=500)
    cursor: str | None = Field(None, description="The `next` of the page before.")


class Request(Schema):
    """A misspelt field is refused, and so is `"force": "no"`: a guess here could send a refund."""

    model_config = ConfigDict(extra="forbid", strict=True)


class Problem(Schema):
    type: str
    title: str
    status: int
    detail: str


class Binary(Schema):
    base64: str


Content = Annotated[str | Binary | None, Field(description="Text, so that no reader rounds a number, or else base64.")]


class RecordObject(Schema):
    topic: str
    partition: int
    offset: int
    kafka_time: str
    key: Content
    value: Content
    headers: list[tuple[str, Content]]


def content(data: bytes | None) -> str | dict[str, str] | None:
    if data is None:
        return None
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = "\0"
    # Java's numbers and the Schema Registry's framing begin with a control byte, and are often valid UTF-8.
    if text and text[0] < " " and text[0] not in "\t\r\n":
        return {"base64": base64.b64encode(data).decode()}
    return text


def record_object(record: Record) -> dict[str, Any]:
    return {
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "kafka_time": iso(record.time),
        "key": content(record.key),
        "value": content(record.value),
        "headers": [(name, content(value)) for name, value in record.headers],
    }
