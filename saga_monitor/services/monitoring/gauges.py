"""Reads the gauges that no counter holds. They come from the rows themselves, since they are ages or are few.

It also chooses the currencies that the gauges of amounts are given for.
"""

from collections.abc import Collection, Iterable

from django.db.models import Count, Min

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.money import Totals
from saga_monitor.domain.retry_policy import closed_by_failure
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.store import clock
from saga_monitor.store.metrics import AT_RISK, CounterKey
from saga_monitor.store.models import DeadLetter, OutboxMessage, Saga

STEP_FAILED = "step_failed"
"""Counted in place of `recovered` for a letter whose step answered with its failure."""
MAX_CURRENCIES = 200
"""More than ISO 4217 has. Currencies come from records, so a wrong field could otherwise make any number of series."""


def letter_counts() -> tuple[dict[tuple[str, str], int], dict[str, Micros]]:
    """Count the letters of each saga type and status, and give the age of each type's oldest that is not closed."""
    now = clock.now()
    counts: dict[tuple[str, str], int] = {}
    oldest_ages: dict[str, Micros] = {}
    kinds = DeadLetter.objects.values_list("saga_type", "status", "answer")
    for saga_type, status, answer, count, oldest_at in kinds.annotate(count=Count("*"), oldest=Min("first_at")):
        label = STEP_FAILED if closed_by_failure(status, answer) else status
        counts[saga_type, label] = counts.get((saga_type, label), 0) + count
        if status in WAITING_STATUSES:
            oldest_ages[saga_type] = max(oldest_ages.get(saga_type, 0), now - oldest_at)
    return counts, oldest_ages


def longest_stuck(types_and_states: Collection[tuple[str, str]]) -> dict[tuple[str, str], Micros]:
    """Return, for each saga type and state, the longest time that a stuck saga has gone without progress."""
    now = clock.now()
    longest = {}
    for saga_type, state in types_and_states:
        stuck = Saga.objects.filter(stuck=True, type=saga_type, state=state)
        earliest = stuck.order_by("stuck_from").values_list("stuck_from", flat=True).first()
        longest[saga_type, state] = now - (earliest or now)
    return longest


def exported_currencies(definition: Definition, at_risk: Totals, counters: Iterable[CounterKey]) -> list[str]:
    """Return the currencies in which a type's amounts are exported, those with most at risk first.

    A fixed one is among them from the start, and one that was once at risk stays, so that its series falls to zero.
    """
    details = [detail for name, saga_type, _, detail in counters if (name, saga_type) == (AT_RISK, definition.name)]
    currencies = {*at_risk, *(detail.partition(" ")[0] for detail in details)}
    if definition.amount and definition.amount.fixed_currency:
        currencies.add(definition.amount.fixed_currency)
    return sorted(currencies, key=lambda currency: (-abs(float(at_risk.get(currency, 0))), currency))[:MAX_CURRENCIES]


def oldest_outbox_message_age() -> Micros:
    """Return the age of the oldest outbox message that is queued or being sent, or zero if there is none."""
    now = clock.now()
    undelivered = OutboxMessage.objects.filter(state__in=(OutboxState.QUEUED, OutboxState.SENDING))
    oldest_at = undelivered.aggregate(oldest=Min("requested_at"))["oldest"]
    return now - int(oldest_at or now)
