"""The figures that are read from the rows themselves, since they are ages or are few."""

from collections.abc import Collection

from django.db.models import Count, Min

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import Micros
from saga_monitor.store import clock
from saga_monitor.store.models import DeadLetter, OutboxMessage, Saga
from saga_monitor.store.models.outbox import UNDER_WAY


def letter_counts() -> tuple[dict[tuple[str, str], int], dict[str, Micros]]:
    """The letters of each saga type and status, and the age of each type's oldest that is not closed."""
    now, counts, ages = clock.now(), {}, dict[str, Micros]()
    rows = DeadLetter.objects.values_list("saga_type", "status").annotate(count=Count("*"), first=Min("first_at"))
    for saga_type, status, count, first in rows:
        counts[saga_type, status] = count
        if status in WAITING_STATUSES:
            ages[saga_type] = max(ages.get(saga_type, 0), now - first)
    return counts, ages


def longest_stuck(places: Collection[tuple[str, str]]) -> dict[tuple[str, str], Micros]:
    """For each saga type and state, the longest time that a stuck saga has gone without progress."""
    now, waits = clock.now(), {}
    for saga_type, state in places:
        stuck = Saga.objects.filter(stuck=True, type=saga_type, state=state).order_by("stuck_from")
        waits[saga_type, state] = now - (stuck.values_list("stuck_from", flat=True).first() or now)
    return waits


def oldest_send() -> Micros:
    now = clock.now()
    return now - int(
        OutboxMessage.objects.filter(state__in=UNDER_WAY).aggregate(first=Min("requested_at"))["first"] or now
    )
