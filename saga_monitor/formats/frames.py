"""Schema Registry's framing: a schema's id before the value, or its GUID in a header."""

import uuid
from typing import NamedTuple

from saga_monitor.domain.record import Record

SchemaId = int | str

_HEADER = "__value_schema_id"


class Frame(NamedTuple):
    schema: SchemaId
    body: bytes
    """For Protobuf it starts with the message's indexes, wherever those came."""
    in_header: bool


def frame_of(record: Record, data: bytes) -> Frame | None:
    if (header := record.header(_HEADER)) and (found := _split(header)):
        return Frame(found[0], found[1] + data, in_header=True)
    # Only a zero byte is taken as a mark in the value: too much else starts with a one.
    if data.startswith(b"\0") and (found := _split(data)):
        return Frame(*found, in_header=False)
    return None


def _split(data: bytes) -> tuple[SchemaId, bytes] | None:
    if data[0] == 0 and len(data) >= 5 and (number := int.from_bytes(data[1:5], signed=True)) >= 0:
        return number, data[5:]
    if data[0] == 1 and len(data) >= 17:
        return str(uuid.UUID(bytes=data[1:17])), data[17:]
    return None
