"""Writes the steps of stuck sagas as plain rows, many at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from saga_monitor.domain.times import Micros
from saga_monitor.store import sql
from saga_monitor.store.models import StuckStep


class StuckStepRow(NamedTuple):
    """Holds the columns of `models.StuckStep`, which explains each."""

    saga_id: int
    saga_version: int
    progress_at: Micros
    queue_id: int
    offset: int
    record_id: int | None


def replace(saga_ids: list[int], rows: Sequence[StuckStepRow]) -> None:
    """Delete the rows of these sagas, and insert the new ones."""
    sql.delete(StuckStep, "saga_id", saga_ids)
    sql.insert(StuckStep, StuckStepRow._fields, rows)
