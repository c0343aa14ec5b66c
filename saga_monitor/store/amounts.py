"""Adds up sagas' amounts by currency: from their rows, or with no scan from the gauges and rollups."""

from collections import defaultdict
from collections.abc import Collection
from decimal import Decimal, localcontext

from django.db.models import Aggregate, Count, F, QuerySet, Sum

from saga_monitor.domain.money import EXACT, Money, total_of
from saga_monitor.domain.times import Micros
from saga_monitor.store.amount_parts import AmountSum, sum_parts
from saga_monitor.store.columns import split_names
from saga_monitor.store.metrics import AMOUNTS, AT_RISK, HAS_LETTER, STUCK_AMOUNT, read_counters
from saga_monitor.store.models import Rollup, Saga
from saga_monitor.store.saga_orders import as_number
from saga_monitor.store.sql import is_postgres

_Part = tuple[str, int, int]


def sum_amounts(sagas: QuerySet[Saga]) -> AmountSum:
    """Add up the amounts of these sagas. It reads each one's row."""
    with_amount = sagas.filter(amount__isnull=False).prefetch_related(None).order_by()
    if is_postgres():
        number = as_number(F("amount"))
        rows = list(with_amount.values_list("currency").annotate(total=Sum(number), sagas=Count("*")))
    else:
        # SQLite would add them as floating-point numbers.
        joined = Aggregate("amount", function="group_concat")
        texts = with_amount.values_list("currency").annotate(amounts=joined, sagas=Count("*"))
        with localcontext(EXACT):
            rows = [(currency, sum(map(Decimal, amounts.split(","))), count) for currency, amounts, count in texts]
    return AmountSum(total_of(Money(total, currency) for currency, total, _ in rows), sum(count for *_, count in rows))


class AmountGauges:
    """Holds the amounts of the sagas that are stuck or have a waiting letter, as the gauges have them now."""

    def __init__(self) -> None:
        self._parts: dict[tuple[str, str, str], list[_Part]] = defaultdict(list)
        for (name, saga_type, label, detail), value in read_counters([STUCK_AMOUNT, AT_RISK]).items():
            currency, _, index = detail.partition(" ")
            self._parts[name, saga_type, label].append((currency, int(index), value))

    def stuck(self, saga_type: str = "", states: Collection[str] = (), step: str | None = None) -> AmountSum:
        """Add up the stuck sagas of a type, in these states and at this step. The step '' stands for none."""
        parts = []
        for (name, of_type, label), of_label in self._parts.items():
            state, _, at_steps = label.partition(" ")
            is_at_step = step is None or step in (split_names(at_steps) or [""])
            if name == STUCK_AMOUNT and saga_type in ("", of_type) and (not states or state in states) and is_at_step:
                parts += of_label
        return sum_parts(parts)

    def at_risk(self, saga_type: str = "") -> AmountSum:
        """Add up the sagas that are stuck or have a waiting letter, each once."""
        return self._sum_at_risk(saga_type, ("", HAS_LETTER))

    def with_letters(self, saga_type: str = "") -> AmountSum:
        """Add up the sagas that have a waiting letter, each once."""
        return self._sum_at_risk(saga_type, (HAS_LETTER,))

    def _sum_at_risk(self, saga_type: str, labels: tuple[str, ...]) -> AmountSum:
        return sum_parts(
            part
            for (name, of_type, label), parts in self._parts.items()
            if name == AT_RISK and saga_type in ("", of_type) and label in labels
            for part in parts
        )


def cohort_amounts(
    grain: Micros,
    since: Micros | None = None,
    until: Micros | None = None,
    saga_type: str = "",
    labels: Collection[str] | None = None,
) -> AmountSum:
    """Add up the sagas that started in the rollups from `since` to before `until`, with these `cohort_label`s."""
    rollups = Rollup.objects.filter(grain=grain, series=AMOUNTS)
    if since is not None:
        rollups = rollups.filter(start__gte=since)
    if until is not None:
        rollups = rollups.filter(start__lt=until)
    if saga_type:
        rollups = rollups.filter(saga_type=saga_type)
    parts = []
    for label, index, value in rollups.values_list("label", "bucket").annotate(total=Sum("value")).order_by():
        cohort, _, currency = label.partition(" ")
        if labels is None or cohort in labels:
            parts.append((currency, index, int(value)))
    return sum_parts(parts)
