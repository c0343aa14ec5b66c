"""Counts a saga type's stuck periods by the slots of time that they cover, so that a chart reads few rows."""

from typing import NamedTuple

from django.db import connection

from saga_monitor.domain.times import Micros
from saga_monitor.store.columns import escape


class PeriodCount(NamedTuple):
    """How many periods begin in one slot and end in another."""

    first: int
    last: int | None
    """None while they last."""
    previous: int | None
    """The slot in which their saga's period before ended, if it had one since the first slot."""
    periods: int


def count_by_slots(saga_type: str, start: Micros, slot: Micros, slots: int) -> list[PeriodCount]:
    """Count the periods that had not ended by `start`. A time outside the slots counts for the nearest one."""

    def slot_of(time: str) -> str:
        return (
            f"CASE WHEN {time} < {start:d} THEN 0 WHEN {time} >= {start + slot * slots:d} THEN {slots - 1:d} "
            f"ELSE ({time} - ({start:d})) / {slot:d} END"
        )

    periods = (
        "SELECT began, ended, lag(ended) OVER (PARTITION BY saga_id ORDER BY began) AS previous "
        f"FROM monitor_stuck_period WHERE saga_type = %s AND (ended IS NULL OR ended >= {start:d})"
    )
    with connection.cursor() as cursor:
        cursor.execute(
            f"SELECT {slot_of('began')}, {slot_of('ended')}, {slot_of('previous')}, count(*) "
            f"FROM ({periods}) AS periods GROUP BY 1, 2, 3",
            [escape(saga_type)],
        )
        return [PeriodCount(*row) for row in cursor.fetchall()]
