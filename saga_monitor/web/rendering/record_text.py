"""Turns a record's bytes into text that a person can read, without changing a digit of it."""

import base64
import json
import re
from dataclasses import dataclass

from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.values import Decoder, embedded_json, to_json, well_formed

_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_JSON_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}\[\],:]|[^\s"{}\[\],:]+', re.DOTALL)

_MAX_INDENTED_LENGTH = 200_000
"""Longer JSON is shown as it came, since indenting goes token by token."""


@dataclass(frozen=True)
class DisplayText:
    """Holds a key, a header's value or a record's value as a page shows it."""

    text: str
    note: str = ""
    """Says what is shown, where that is not simply the bytes as text."""
    original: str | None = None
    """What the copy button gives. It is None where the bytes are null or empty, or were truncated."""
    truncated: bool = False

    @property
    def is_base64(self) -> bool:
        return self.note.startswith("binary")

    @property
    def is_null(self) -> bool:
        return self.note == "null"

    @property
    def clipboard_json(self) -> str:
        return "" if self.original is None else json.dumps(self.original)


def display_bytes(data: bytes | None, max_length: int | None = None) -> DisplayText:
    """Show bytes as text if they are printable UTF-8, and otherwise as base64."""
    if not data:
        return DisplayText("", "null" if data is None else "empty")
    text = _printable_text(data)
    if text is None:
        return _truncate(base64.b64encode(data).decode(), f"binary, {len(data):,} bytes, as base64", max_length)
    return _truncate(text, "", max_length)


def display_value(record: Record, decode: Decoder, max_length: int | None = None) -> DisplayText:
    """Show a record's value, with JSON indented and formats such as Avro decoded.

    The copy button still gives the bytes as they came.
    """
    raw = display_bytes(record.value, max_length)
    if raw.is_base64:
        try:
            decoded_json = well_formed(to_json(decode(record)))
        except (UnreadableError, DecoderUnavailableError):
            return raw
        decoded = _truncate(decoded_json, "decoded from binary; a copy gives the bytes as base64", max_length)
        text = decoded.text if decoded.truncated else _indent_json(decoded_json)
        return DisplayText(text, decoded.note, raw.original, decoded.truncated)
    if raw.truncated or len(raw.text) > _MAX_INDENTED_LENGTH or embedded_json(raw.text) is None:
        return raw
    return DisplayText(_indent_json(raw.text), "", raw.original)


def _printable_text(data: bytes) -> str | None:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    return None if _CONTROL.search(text) else text


def _truncate(text: str, note: str, max_length: int | None) -> DisplayText:
    if max_length is not None and len(text) > max_length:
        return DisplayText(text[:max_length] + "…", note, None, truncated=True)
    return DisplayText(text, note, text)


def _indent_json(text: str) -> str:
    """Indent JSON token for token. Parsing and dumping it would respell its numbers and drop repeated keys."""
    parts = []
    depth = 0
    for token in _JSON_TOKEN.findall(text):
        if token in ("}", "]"):
            depth -= 1
            parts.append("\n" + "  " * depth + token)
        elif token in ("{", "["):
            depth += 1
            parts.append(token + "\n" + "  " * depth)
        elif token == ",":
            parts.append(",\n" + "  " * depth)
        else:
            parts.append(": " if token == ":" else token)
    return "".join(parts)
