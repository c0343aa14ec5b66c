"""Takes the original record out of a dead letter."""

import re
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from saga_monitor.domain.definition import LetterSource
from saga_monitor.domain.event import Original
from saga_monitor.domain.fields import Field
from saga_monitor.domain.frameworks import FRAMEWORKS, service_headers
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.values import fingerprint, text_of, to_json

TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_PARTITION_LIMIT = 2**31  # Kafka numbers partitions with a signed 32-bit integer.

Opener = Callable[[Record], tuple[Any, str]]
"""Gives a record's value and '', or None and the reason why the value cannot be read."""


def value_digest(record: Record, value: Any) -> str:
    """Return a digest that is equal for values that are equal once parsed. An unreadable one goes by its bytes."""
    return fingerprint(record.value if value is None else to_json(value, canonical=True))


def unwrap(source: LetterSource, letter: Record, value: Any, problem: str, open_value: Opener) -> Original:
    """Take the original out of a dead letter, in the way that the source's format prescribes.

    `problem` says why the letter's own value could not be read. It is raised as `UnreadableError` for the formats
    that need the value, which are `wrapped` and `inline`.
    """
    topic = partition = offset = None
    error = field_text(source.error, letter, value)
    trace = ""
    data = letter.value
    if framework := FRAMEWORKS.get(source.format):
        topic = framework.text(letter, framework.topic, first=framework.origin_is_first)
        partition = framework.number(letter, framework.partition)
        offset = framework.number(letter, framework.offset)
        error = error or framework.text(letter, framework.error, first=framework.error_is_first) or ""
        trace = framework.text(letter, framework.trace, first=framework.error_is_first) or ""
    elif problem:
        raise UnreadableError(problem)
    elif source.format == "wrapped":
        wrapped = source.original_value.read(letter, value) if source.original_value else None
        # Without its original a letter has nothing to send, so it gets no topic to be sent to.
        if wrapped is not None:
            topic = field_text(source.original_topic, letter, value)
            text = wrapped if isinstance(wrapped, str) else to_json(wrapped)
            data = text.encode("utf-8", "backslashreplace")
    else:
        for added in source.added:
            value = _without(value, added.path.split("."))
        data = to_json(value).encode()
    if topic is not None and not TOPIC_NAME.fullmatch(topic):
        topic = None
    if partition is not None and partition >= _PARTITION_LIMIT:
        partition = None
    added_headers = {field.header for field in source.added}
    headers = tuple(pair for pair in service_headers(letter.headers, source.format) if pair[0] not in added_headers)
    record = replace(letter, topic=topic or "", value=data, headers=headers)
    if source.format != "inline":
        value, _ = open_value(record)
    return Original(source, topic, partition, offset, record, value, value_digest(record, value), error, trace)


def field_text(field: Field | None, record: Record, value: Any) -> str:
    """Read a field as text: JSON for an object or a list, and '' where it is absent."""
    field_value = field.read(record, value) if field else None
    if isinstance(field_value, dict | list):
        return to_json(field_value)
    return text_of(field_value) or ""


def _without(value: Any, parts: list[str]) -> Any:
    """Return a copy of the value without the field at a path. A name may itself hold dots."""
    if not isinstance(value, dict):
        return value
    whole = ".".join(parts)
    if whole in value:
        return {name: item for name, item in value.items() if name != whole}
    if parts[0] in value:
        return {**value, parts[0]: _without(value[parts[0]], parts[1:])}
    return value
