"""Reads the bytes that a dead letter carries inside JSON: as base64, or as Node's Buffer object."""

import base64
import re
from typing import Any

from saga_monitor.domain.record import UnreadableError
from saga_monitor.domain.values import parse_json

_BASE64 = re.compile(r"[A-Za-z0-9+/_-]{2,}={0,2}")
_FROM_URL_SAFE = str.maketrans("-_", "+/")
_LINE_BREAKS = str.maketrans("", "", "\r\n")
_BYTE_VALUES = range(256)


def from_base64(text: str) -> bytes | None:
    """Decode base64, also URL-safe, unpadded or in lines. It is None for a text that no encoder would write.

    Many plain words are valid base64 too, so the caller must judge the result.
    """
    if "\n" in text:
        text = text.translate(_LINE_BREAKS)
    if not _BASE64.fullmatch(text):
        return None
    digits = text.rstrip("=").translate(_FROM_URL_SAFE).encode()
    if len(digits) % 4 == 1:
        return None
    data = base64.b64decode(digits + b"==")
    return data if base64.b64encode(data).rstrip(b"=") == digits else None


def from_buffer(value: Any) -> bytes | None:
    """Return the bytes of `{"type": "Buffer", "data": [...]}`, or None for any other value."""
    if not isinstance(value, dict) or len(value) != 2 or value.get("type") != "Buffer":
        return None
    data = value.get("data")
    if isinstance(data, list) and all(type(item) is int and item in _BYTE_VALUES for item in data):
        return bytes(data)
    return None


def encoded_bytes(value: Any) -> bytes | None:
    """Return the bytes that a value would stand for as base64 or as a Buffer, or None if it can be neither."""
    return from_base64(value) if isinstance(value, str) else from_buffer(value)


def json_string(data: bytes | None) -> str | None:
    """Return the text of a key or value that is one JSON string, or None."""
    if not (data and data.startswith(b'"')):
        return None
    try:
        return str(parse_json(data))
    except UnreadableError:
        return None


def printable_text(data: bytes) -> str | None:
    """Return the bytes as text if they are UTF-8 with no control characters but white space, or else None."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    return text if "".join(text.split()).isprintable() else None
