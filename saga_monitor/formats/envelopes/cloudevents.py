"""Opens CloudEvents. The binary mode has the attributes in `ce_*` headers, the structured mode beside `data`."""

import base64
from contextlib import suppress
from typing import Any

from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.values import parse_json
from saga_monitor.formats.envelope import Envelope, content_of
from saga_monitor.formats.plain import Layered

_HEADER = "ce_specversion"
# Not `id`: a payload that lacks its own must not be given the event's, and so become a saga of its own.
_ATTRIBUTES = [(f"ce_{name}", name) for name in ("type", "source", "subject", "time")]


def _open(value: dict[str, Any], record: Record) -> dict[str, Any]:
    """Open either mode, so that the same paths find the attributes and the data in both."""
    if "specversion" in value and "type" in value:
        return _structured(value)
    headers = dict(record.headers)
    if _HEADER not in headers:
        return value
    beneath: dict[str, Any] = {"data": value}
    for header, name in _ATTRIBUTES:
        if text := headers.get(header):
            beneath[name] = text.decode("utf-8", "backslashreplace")
    return Layered(value, beneath)


def _structured(event: dict[str, Any]) -> Layered:
    """Open a structured event: its data goes beneath it, and its attributes also serve as `ce_*` headers."""
    if isinstance(event.get("data_base64"), str) and "data" not in event:
        # It takes the place of its base64, which would show what `redact` hides.
        with suppress(ValueError, UnreadableError):
            data = parse_json(base64.b64decode(event["data_base64"]))
            event = {name: item for name, item in event.items() if name != "data_base64"} | {"data": data}
    headers = {f"ce_{name}": item for name, item in event.items() if name != "data"}
    return Layered(event, content_of(event.get("data")), headers)


ENVELOPE = Envelope("specversion", _open, header=_HEADER)
