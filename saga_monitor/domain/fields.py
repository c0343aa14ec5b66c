"""Fields: the dotted paths by which a definition points into a record."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from saga_monitor.domain.record import Record
from saga_monitor.domain.values import embedded_json

KEY = "$key"
HEADERS = "$headers."
KEY_WIDTHS = {"text": 0, "int": 4, "long": 8}

Reader = Callable[[Record, Any], Any]


@dataclass(frozen=True, slots=True)
class Field:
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
    for candidate in fields:
        found = candidate.read(record, value)
        if found is not None and found != "":
            return found
    return None


def open_envelope(value: Any) -> Any:
    """Open JSON that was encoded twice, and Kafka Connect's `{schema, payload}`."""
    if isinstance(value, str):
        value = embedded_json(value) or value
    if isinstance(value, dict) and len(value) == 2 and "schema" in value and "payload" in value:
        payload = value["payload"]
        return (embedded_json(payload) or payload) if isinstance(payload, str) else payload
    return value


def _reader(path: str, key_width: int) -> Reader:
    if path.startswith(HEADERS):
        return _header_reader(path.removeprefix(HEADERS))
    parts = path.split(".")
    if parts[0] == KEY:
        return lambda record, _: _follow(_key(record.key, key_width), parts[1:])
    if len(parts) == 1:
        return lambda _, value: value.get(path) if type(value) is dict else _follow(value, parts)
    return _nested_reader(parts)


def _header_reader(name: str) -> Reader:
    def read(record: Record, value: Any) -> Any:
        found = record.header(name)
        # An envelope, such as a structured CloudEvent, carries in the value what would otherwise be headers.
        return getattr(value, "headers", {}).get(name) if found is None else _text(found)

    return read


def _nested_reader(parts: list[str]) -> Reader:
    def read(_: Record, value: Any) -> Any:
        found = value
        for part in parts:
            if type(found) is not dict or part not in found:
                return _follow(value, parts)
            found = found[part]
        return found

    return read


def _text(data: bytes | None) -> str | None:
    return None if data is None else data.decode("utf-8", "backslashreplace")


def _key(key: bytes | None, width: int) -> Any:
    if key is not None and width and len(key) == width:
        return int.from_bytes(key, "big", signed=True)
    text = _text(key)
    if text and text.startswith("{") and '"payload"' in text:
        parsed = embedded_json(text)
        opened = open_envelope(parsed)
        return text if opened is parsed else opened
    return text


def _follow(value: Any, parts: list[str]) -> Any:
    for depth, part in enumerate(parts):
        if isinstance(value, str):
            value = embedded_json(value)
        if isinstance(value, dict):
            if part not in value:
                # A name may itself hold dots.
                return value.get(".".join(parts[depth:]))
            value = value[part]
        elif isinstance(value, list) and part.isdecimal() and len(part) < 10 and int(part) < len(value):
            value = value[int(part)]
        else:
            return None
    return value
