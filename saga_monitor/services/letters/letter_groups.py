"""The letters that are not closed, by saga type, step and cause."""

from dataclasses import dataclass
from typing import Any

from django.db import connection

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import MINUTE, Micros
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import DeadLetter

SLOT, SLOTS = 5 * MINUTE, 12
_WAITING = f"status IN ({', '.join(map(repr, WAITING_STATUSES))})"


@dataclass(frozen=True)
class LetterGroup:
    id: str
    count: int
    first_at: Micros
    last_at: Micros
    example: DeadLetter
    arrivals: list[int]
    """How many of its letters came in each of the last hour's slots, oldest first."""

    @property
    def trend(self) -> str:
        before, latest = self.arrivals[-2:]
        if not latest:
            return "stopped"
        return "rising" if latest > 1.25 * before else "falling" if latest < 0.75 * before else "steady"


def letter_groups(limit: int, skip: int = 0, *, saga_type: str = "", group: str = "") -> list[LetterGroup]:
    """The largest first."""
    wanted = {column: escape(value) for column, value in (("saga_type", saga_type), ('"group"', group)) if value}
    where = " AND ".join([_WAITING, *(f"{column} = %s" for column in wanted)])
    totals = _select(
        f'"group", count(*), min(first_at), max(last_at), min(id) FROM monitor_letter WHERE {where} '
        'GROUP BY "group" ORDER BY 2 DESC, 1 LIMIT %s OFFSET %s',
        *wanted.values(),
        limit,
        skip,
    )
    examples = DeadLetter.objects.in_bulk([row[4] for row in totals])
    begin = clock.now() - SLOT * SLOTS
    arrivals = _arrivals([row[0] for row in totals if row[3] > begin], begin)
    return [
        LetterGroup(id_, count, first_at, last_at, examples[example], arrivals.get(id_, [0] * SLOTS))
        for id_, count, first_at, last_at, example in totals
        if example in examples
    ]


def _arrivals(groups: list[str], begin: Micros) -> dict[str, list[int]]:
    arrivals = {group: [0] * SLOTS for group in groups}
    if groups:
        slots = _select(
            f'"group", (first_at - {begin}) / {SLOT}, count(*) FROM monitor_letter '
            f'WHERE "group" IN ({", ".join(["%s"] * len(groups))}) AND {_WAITING} AND first_at > {begin} GROUP BY 1, 2',
            *groups,
        )
        for group, slot, count in slots:
            arrivals[group][min(slot, SLOTS - 1)] += count
    return arrivals


def _select(sql: str, *values: str | int) -> list[tuple[Any, ...]]:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {sql}", values)
        return list(cursor.fetchall())
