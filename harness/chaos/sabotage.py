"""Breaks the monitor on purpose, to show that the run can fail. The monitor itself has no such switch."""

import pkgutil
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from django.db import connection


def wrap(target: str, wrapper: Callable[..., Any]) -> None:
    """Replace `module:name` or `module:Class.name`. The wrapper gets the real function first."""
    path, _, name = target.replace(":", ".").rpartition(".")
    owner = pkgutil.resolve_name(path)
    real = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **options: wrapper(real, *arguments, **options))


def _commit_positions_first(real: Any, positions: Any) -> None:
    """Commit Kafka's positions apart from their batch, so that a kill loses records."""
    real(positions)
    with connection.cursor() as cursor:
        cursor.execute("COMMIT AND CHAIN")


def _take_all_as_read(real: Any, watermarks: Any, topics: Any) -> int:
    """Use the clock as the watermark, so that an outage makes sagas look stuck."""
    return time.time_ns() // 1000


def _find_nothing(real: Any, *arguments: Any) -> Any:
    """Hide what a delivery check found, so that a retry is sent twice."""
    search = real(*arguments)
    search.found.clear()
    return search


def _cut_short(real: Any, message: Any) -> Any:
    """Send a large record without its padding, as if its outline had been taken for it."""
    record = real(message)
    start, has_padding, _ = record.value.partition(b', "scan"')
    return record._replace(value=start + b"}") if has_padding else record


def _move_nothing(real: Any, *arguments: Any) -> None:
    """Leave every record where it is, so that a rebuild misses those that only the new version matches."""


def _commit_everything(real: Any, group: Any) -> Any:
    """Store a group's end offsets as its committed ones, so that an unread command is sent again."""
    partitions = {id_: each._replace(committed=each.end) for id_, each in group.progress.partitions.items()}
    return real(replace(group, progress=replace(group.progress, partitions=partitions)))


SABOTAGES: dict[str, tuple[str, Callable[..., Any]]] = {
    "transaction": ("saga_monitor.store.streams:save_positions", _commit_positions_first),
    "deadlines": ("saga_monitor.services.ingest.watermarks:Watermarks.of_topics", _take_all_as_read),
    "lookup": ("saga_monitor.kafka.delivery_check:DeliveryCheck.search", _find_nothing),
    "outline": ("saga_monitor.services.outbox.dispatch:_with_action_header", _cut_short),
    "rebuild": ("saga_monitor.services.ingest.rebuild:_move_records", _move_nothing),
    "offsets": ("saga_monitor.services.consumers.tracker:row_of", _commit_everything),
}
