"""The letters that are not closed, by saga type, step and cause."""

from dataclasses import dataclass
from typing import Any

from django.db import connection
from django.db.models import Count, QuerySet, Sum

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import MINUTE, Micros
from saga_monitor.store import clock
from saga_monitor.store.metrics import WAITING_LETTERS
from saga_monitor.store.models import DeadLetter, StoredCounter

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
    counts = dict(_sizes(subject=saga_type, label=group).order_by("-size", "label")[skip : skip + limit])
    edges = _edges(list(counts))
    examples = DeadLetter.objects.in_bulk([oldest for oldest, _ in edges.values()])
    begin = clock.now() - SLOT * SLOTS
    arrivals = _arrivals([id_ for id_, (_, last_at) in edges.items() if last_at > begin], begin)
    return [
        LetterGroup(id_, int(count), example.first_at, edges[id_][1], example, arrivals.get(id_, [0] * SLOTS))
        for id_, count in counts.items()
        if id_ in edges and (example := examples.get(edges[id_][0]))
    ]


def waiting_totals() -> tuple[int, int]:
    """The number of letters that are not closed, and of their groups."""
    totals = _sizes().aggregate(letters=Sum("size"), groups=Count("*"))
    return int(totals["letters"] or 0), totals["groups"]


def _sizes(**wanted: str) -> QuerySet[Any, tuple[str, int]]:
    tallies = StoredCounter.objects.filter(name=WAITING_LETTERS, value__gt=0)
    tallies = tallies.filter(**{column: value for column, value in wanted.items() if value})
    return tallies.values_list("label").annotate(size=Sum("value"))


def _edges(groups: list[str]) -> dict[str, tuple[int, Micros]]:
    """Each group's oldest letter, and its latest attempt. The statuses stand in the SQL, or no index would serve."""
    if not groups:
        return {}
    own = f'FROM monitor_letter WHERE "group" = wanted.column1 AND {_WAITING}'
    found = _select(
        f"column1, (SELECT id {own} ORDER BY first_at, id LIMIT 1), (SELECT max(last_at) {own}) "
        f"FROM (VALUES {', '.join(['(%s)'] * len(groups))}) AS wanted",
        *groups,
    )
    return {group: (oldest, last_at) for group, oldest, last_at in found if oldest}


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
