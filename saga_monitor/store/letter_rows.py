"""Queries on dead letters that the ORM cannot write, or writes too slowly."""

from collections.abc import Collection
from typing import Any, NamedTuple

from django.db import connection
from django.db.models import QuerySet

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import Micros
from saga_monitor.store import sql
from saga_monitor.store.models import DeadLetter, OutboxMessage

# The statuses are written into the SQL, because a partial index is not used for a condition that has parameters.
_IS_WAITING = "status IN ({})".format(", ".join(f"'{status}'" for status in WAITING_STATUSES))


class GroupSpan(NamedTuple):
    """The two ends of a group's waiting letters."""

    oldest_letter_id: int
    last_attempt_at: Micros


def group_spans(groups: Collection[str]) -> dict[str, GroupSpan]:
    """Find each group's oldest waiting letter and latest attempt, with two index look-ups for each group."""
    if not groups:
        return {}
    of_group = f'FROM monitor_letter WHERE "group" = wanted.column1 AND {_IS_WAITING}'
    placeholders = ", ".join(["(%s)"] * len(groups))
    rows = _fetch(
        f"SELECT column1, (SELECT id {of_group} ORDER BY first_at, id LIMIT 1), (SELECT max(last_at) {of_group}) "
        f"FROM (VALUES {placeholders}) AS wanted",
        groups,
    )
    return {group: GroupSpan(oldest_id, last_at) for group, oldest_id, last_at in rows if oldest_id}


def count_arrivals(groups: Collection[str], since: Micros, interval: Micros) -> list[tuple[str, int, int]]:
    """Count the waiting letters that first arrived in each interval. Each row is a group, an index and a count."""
    if not groups:
        return []
    placeholders = ", ".join(["%s"] * len(groups))
    return _fetch(
        f'SELECT "group", (first_at - {since:d}) / {interval:d}, count(*) FROM monitor_letter '
        f'WHERE "group" IN ({placeholders}) AND {_IS_WAITING} AND first_at > {since:d} GROUP BY 1, 2',
        groups,
    )


def save_auto_retry_plans(letters: Collection[DeadLetter]) -> None:
    """Save the columns in which automatic retries keep their count and their next due time."""
    rows = [(letter.pk, letter.auto_retries, letter.auto_planned_for, letter.auto_due_at) for letter in letters]
    sql.update(DeadLetter, ("id", "auto_retries", "auto_planned_for", "auto_due_at"), rows)


def delete(letters: QuerySet[DeadLetter]) -> None:
    """Delete letters. Their retries' messages stay for the audit log, without their content."""
    OutboxMessage.objects.filter(letter__in=letters).update(letter=None, key=None, value=None, headers=None)
    letters.delete()


def _fetch(query: str, parameters: Collection[str]) -> list[Any]:
    with connection.cursor() as cursor:
        cursor.execute(query, list(parameters))
        return list(cursor.fetchall())


def any_answer_due(now: Micros) -> bool:
    """Say whether the time for a retry's answer has passed. It is asked several times a second."""
    return sql.exists(DeadLetter, "answer_due_at <= ? ORDER BY answer_due_at", now)


def any_automatic_retry_due(now: Micros) -> bool:
    return sql.exists(DeadLetter, "auto_due_at <= ? ORDER BY auto_due_at", now)
