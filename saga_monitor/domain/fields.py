"""Reads fields, the dotted paths by which a definition points into a record."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from saga_monitor.domain.record import Record
from saga_monitor.domain.values import embedded_json

KEY = "$key"
HEADERS = "$headers."
KEY_WIDTHS = {"text": 0, "int": 4, "long": 8}
"""The size in bytes of a key in each `key_format`. Text has no fixed size."""

# No list is longer, and Python refuses to convert a very long number.
_MAX_INDEX_DIGITS = 9

Reader = Callable[[Record, Any], Any]


@dataclass(frozen=True, slots=True)
class Field:
    """A path into a record's value, its key (`$key`) or one of its headers (`$headers.NAME`)."""

    path: str
    key_format: str = "text"
    read: Reader = field(init=False, compare=False, repr=False)
    """Takes a record and its opened value, and gives None where the field is absent."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "read", _reader(self.path, KEY_WIDTHS[self.key_format]))

    @property
    def in_key(self) -> bool:
        return self.path == KEY or self.path.startswith(KEY + ".")

    @property
    def header(self) -> str | None:
        return self.path.removeprefix(HEADERS) if self.path.startswith(HEADERS) else None

    @property
    def in_value(self) -> bool:
        return not self.in_key and self.header is None


def first_present(fields: Iterable[Field], record: Record, value: Any) -> Any:
    """Return the value of the first field that is neither absent nor empty text, or None."""
    for candidate in fields:
        field_value = candidate.read(record, value)
        if field_value is not None and field_value != "":
            return field_value
    return None


def open_envelope(value: Any) -> Any:
    """Open JSON that was encoded twice, and Kafka Connect's `{schema, payload}`."""
    if isinstance(value, str):
        value = embedded_json(value) or value
    if isinstance(value, dict) and len(value) == 2 and "schema" in value and "payload" in value:
        payload = value["payload"]
        if isinstance(payload, str):
            return embedded_json(payload) or payload
        return payload
    return value


def _reader(path: str, key_width: int) -> Reader:
    """Build the function that reads one path. It runs for every record, so each usual case has a short one."""
    if path.startswith(HEADERS):
        return _header_reader(path.removeprefix(HEADERS))
    parts = path.split(".")
    if parts[0] == KEY:
        return lambda record, _: _follow(_decode_key(record.key, key_width), parts[1:])
    if len(parts) == 1:
        return lambda _, value: value.get(path) if type(value) is dict else _follow(value, parts)
    return _nested_reader(parts)


def _header_reader(name: str) -> Reader:
    def read(record: Record, value: Any) -> Any:
        header = record.header(name)
        # An envelope, such as a structured CloudEvent, carries in the value what would otherwise be headers.
        return getattr(value, "headers", {}).get(name) if header is None else _text(header)

    return read


def _nested_reader(parts: list[str]) -> Reader:
    """Build a reader that walks plain dicts itself, and leaves every other case to `_follow`."""

    def read(_: Record, value: Any) -> Any:
        current = value
        for part in parts:
            if type(current) is not dict or part not in current:
                return _follow(value, parts)
            current = current[part]
        return current

    return read


def _text(data: bytes | None) -> str | None:
    return None if data is None else data.decode("utf-8", "backslashreplace")


def _decode_key(key: bytes | None, width: int) -> Any:
    """Decode a key: a big-endian number of `width` bytes, the payload of a Connect envelope, or else text."""
    if key is not None and width and len(key) == width:
        return int.from_bytes(key, "big", signed=True)
    text = _text(key)
    if text and text.startswith("{") and '"payload"' in text:
        parsed = embedded_json(text)
        opened = open_envelope(parsed)
        return text if opened is parsed else opened
    return text


def _follow(value: Any, parts: list[str]) -> Any:
    """Follow a path through objects, list indexes and JSON inside text. It gives None where the path ends early."""
    for depth, part in enumerate(parts):
        if isinstance(value, str):
            value = embedded_json(value)
        if isinstance(value, dict):
            if part not in value:
                # A name may itself hold dots.
                return value.get(".".join(parts[depth:]))
            value = value[part]
        elif isinstance(value, list) and part.isdecimal() and len(part) <= _MAX_INDEX_DIGITS and int(part) < len(value):
            value = value[int(part)]
        else:
            return None
    return value
