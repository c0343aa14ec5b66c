"""Debezium's change events. The content is the row after the change, or the row that was deleted."""

from typing import Any

from saga_monitor.domain.record import Record
from saga_monitor.formats.envelope import Envelope, content_of
from saga_monitor.formats.plain import Layered


def _open(value: dict[str, Any], _: Record) -> dict[str, Any]:
    if value["op"] not in ("c", "r", "u", "d") or not ("after" in value or "before" in value):
        return value
    return Layered(value, content_of(value.get("before" if value["op"] == "d" else "after")))


ENVELOPE = Envelope("op", _open)
