"""Opens Eventuate Tram's messages, which have `headers` as an object and `payload` as JSON text."""

from typing import Any

from saga_monitor.domain.record import Record
from saga_monitor.formats.envelope import Envelope, content_of
from saga_monitor.formats.plain import Layered


def _open(value: dict[str, Any], _: Record) -> dict[str, Any]:
    headers = value.get("headers")
    if not isinstance(headers, dict) or not isinstance(value.get("payload"), str):
        return value
    return Layered(value, content_of(value["payload"]), headers)


ENVELOPE = Envelope("headers", _open)
