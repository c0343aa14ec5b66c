"""Opens Debezium's change events. The content is the row after the change, or the row that was deleted."""

from typing import Any

from saga_monitor.domain.record import Record
from saga_monitor.formats.envelope import Envelope, content_of
from saga_monitor.formats.plain import Layered

_OPERATIONS = ("c", "r", "u", "d")  # Create, read in a snapshot, update and delete.


def _open(value: dict[str, Any], _: Record) -> dict[str, Any]:
    if value["op"] not in _OPERATIONS or not ("after" in value or "before" in value):
        return value
    row = value.get("before" if value["op"] == "d" else "after")
    return Layered(value, content_of(row))


ENVELOPE = Envelope("op", _open)
