"""Makes what a binary decoder gives look like parsed JSON."""

import base64
import json
from datetime import datetime
from decimal import Decimal
from typing import Any

from saga_monitor.domain.record import UnreadableError
from saga_monitor.domain.values import MAX_NESTING, PastLimitError, parse_json, to_json
from saga_monitor.formats.encoding import SchemaError

TYPE_FIELD = "$type"
# About 600 digits, which Python converts to text under any setting of its own limit.
_MAX_DECIMAL_BYTES = 256
# BigDecimal's scale is a 32-bit integer.
_MAX_SCALE = 2**31


class Layered(dict[str, Any]):
    """An object whose own fields are all that is shown, while a path also finds those of a layer beneath."""

    __slots__ = ("_beneath", "headers")
    _beneath: dict[str, Any]

    def __init__(self, own: dict[str, Any], beneath: dict[str, Any], headers: dict[str, Any] | None = None) -> None:
        dict.update(self, own)
        self._beneath = Layered(own._beneath, beneath) if isinstance(own, Layered) else beneath
        self.headers = headers or {}
        """What an envelope carries in place of Kafka's headers."""

    def __contains__(self, name: object) -> bool:
        return dict.__contains__(self, name) or name in self._beneath

    def __missing__(self, name: str) -> Any:
        return self._beneath[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if dict.__contains__(self, name) else self._beneath.get(name, default)


def typed(value: Any, type_name: str) -> Any:
    """Give an object the field `$type`, which tells apart the kinds of record that share a topic."""
    return Layered(value, {TYPE_FIELD: type_name}) if isinstance(value, dict) else value


def plain(value: Any, depth: int = 0) -> Any:
    """Convert a decoded value to JSON's types: floats become `Decimal`s, and bytes and times become text."""
    if value is None or isinstance(value, str | int | Decimal):
        return value
    if isinstance(value, float):
        return Decimal(repr(value))
    if isinstance(value, bytes):
        return bytes_as_text(value)
    if isinstance(value, datetime):
        return value.isoformat()
    if depth >= MAX_NESTING:
        raise too_deep()
    if isinstance(value, dict):
        return {_key_text(plain(name, depth + 1)): plain(item, depth + 1) for name, item in value.items()}
    return [plain(item, depth + 1) for item in value]


def too_deep() -> PastLimitError:
    """Return the error to raise for a value that is nested past the limit."""
    return PastLimitError(f"the value is nested deeper than {MAX_NESTING} levels")


def bytes_as_text(data: bytes) -> str:
    """Return bytes as text where they are text, so that a path can enter the JSON in them, and else as base64."""
    try:
        if b"\0" not in data:
            return data.decode()
    except UnicodeDecodeError:
        pass
    return base64.b64encode(data).decode()


def scaled_decimal(unscaled: bytes, scale: int) -> Decimal | str:
    """Read a decimal in the form of Java's BigDecimal. One that is absurdly large is shown as its bytes."""
    if len(unscaled) > _MAX_DECIMAL_BYTES or abs(scale) > _MAX_SCALE:
        return bytes_as_text(unscaled)
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")


def schema_text(content: bytes) -> str:
    """Decode a schema file, which may be UTF-8 or UTF-16."""
    return content.decode(json.detect_encoding(content), "replace")


def schema_json(name: str, content: bytes) -> Any:
    """Parse the schema file `name` as JSON, or raise `SchemaError`."""
    try:
        return parse_json(content)
    except UnreadableError as error:
        raise SchemaError(str(error).replace("the value", name, 1)) from None


def _key_text(key: Any) -> str:
    return key if isinstance(key, str) else to_json(key)
