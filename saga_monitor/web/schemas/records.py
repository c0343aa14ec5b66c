"""Kafka records as JSON."""

import base64
from typing import Annotated, Any, Self

from pydantic import Field

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import iso
from saga_monitor.services.monitoring.unassigned_records import UnassignedRecord
from saga_monitor.web.schemas.base import ResponseSchema


class Binary(ResponseSchema):
    """Bytes that are not text."""

    base64: str


Content = Annotated[str | Binary | None, Field(description="Text, so that no reader rounds a number, or else base64.")]


def to_content(data: bytes | None) -> Content:
    """Return a key, a value or a header's value as text if it is text, and otherwise as base64."""
    if data is None:
        return None
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return _to_binary(data)
    # Java's numbers and the Schema Registry's framing begin with a control byte, and are often valid UTF-8.
    if text and text[0] < " " and text[0] not in "\t\r\n":
        return _to_binary(data)
    return text


def _to_binary(data: bytes) -> Binary:
    return Binary(base64=base64.b64encode(data).decode())


class RecordObject(ResponseSchema):
    """A record, with its position in Kafka."""

    topic: str
    partition: int
    offset: int
    kafka_time: str
    key: Content
    value: Content
    headers: list[tuple[str, Content]]

    @classmethod
    def from_record(cls, record: Record, **subclass_fields: Any) -> Self:
        return cls(
            topic=record.topic,
            partition=record.partition,
            offset=record.offset,
            kafka_time=iso(record.time),
            key=to_content(record.key),
            value=to_content(record.value),
            headers=[(name, to_content(value)) for name, value in record.headers],
            **subclass_fields,
        )


class UnassignedRecordObject(RecordObject):
    """A record that belongs to no saga.

    A viewer gets no key, value or headers. An operator gets the first 16 kB of the value.
    """

    reason: str
    size: int = Field(description="The size of the whole value, in bytes.")

    @classmethod
    def from_unassigned(cls, unassigned: UnassignedRecord) -> Self:
        return cls.from_record(unassigned.record, reason=unassigned.reason, size=unassigned.size)


class UnassignedRecordList(ResponseSchema):
    items: list[UnassignedRecordObject]
    next: str | None
