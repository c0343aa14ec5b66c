"""Writes the periods in which sagas were stuck as plain rows, many at a time."""

from collections.abc import Mapping, Sequence

from saga_monitor.domain.stuck_periods import Period
from saga_monitor.store import sql
from saga_monitor.store.columns import join_names
from saga_monitor.store.models import StuckPeriod


def replace(periods: Mapping[tuple[int, str], Sequence[Period]]) -> None:
    """Store these periods, by their saga's id and type, in place of those that the sagas had."""
    sql.delete(StuckPeriod, "saga_id", [saga_id for saga_id, _ in periods])
    rows = [
        (*saga, join_names(period.steps), period.began, period.ended)
        for saga, of_saga in periods.items()
        for period in of_saga
    ]
    sql.insert(StuckPeriod, ("saga_id", "saga_type", "steps", "began", "ended"), rows)
