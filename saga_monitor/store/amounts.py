"""Adds up sagas' amounts by currency: from their rows, or with no scan from the gauges and rollups."""

import json
from collections import defaultdict
from collections.abc import Collection
from decimal import Decimal, localcontext
from typing import NamedTuple

from django.db.models import Aggregate, Count, F, QuerySet, Sum, TextField, Value

from saga_monitor.domain.money import EXACT, Money, total_of
from saga_monitor.domain.times import Micros
from saga_monitor.store.amount_parts import AmountSum, sum_parts
from saga_monitor.store.columns import as_number, split_names
from saga_monitor.store.metrics import AMOUNTS, AT_RISK, HAS_LETTER, STUCK_AMOUNT, read_counters, rollups_between
from saga_monitor.store.models import Saga
from saga_monitor.store.sql import is_postgres

_Part = tuple[str, int, int]


class Scan(NamedTuple):
    """What one pass over a set's rows finds."""

    sagas: int
    amounts: AmountSum
    ids: list[int] | None
    """Those of all its sagas, in order, unless they are too many."""


def scan(sagas: QuerySet[Saga], max_ids: int = 0) -> Scan:
    """Count these sagas, add up their amounts and list their ids, in one pass, since finding them can be slow."""
    # SQLite would add amounts as floating-point numbers, so there they are listed.
    amounts = Sum(as_number(F("amount"))) if is_postgres() else _listed("amount", "true")
    ids = _listed("id", f"count(*) <= {max_ids:d}") if max_ids else Value("")
    by_currency = sagas.prefetch_related(None).order_by().values_list("currency")
    rows = list(by_currency.annotate(amounts=amounts, sagas=Count("*"), ids=ids))

    priced = [(Money(_total(amounts), currency), count) for currency, amounts, count, _ in rows if currency]
    total = AmountSum(total_of(money for money, _ in priced), sum(count for _, count in priced))
    found = sum(count for _, _, count, _ in rows)
    if found > max_ids:
        return Scan(found, total, None)
    return Scan(found, total, sorted(json.loads(f"[{','.join(row[-1] for row in rows)}]")))


def sum_amounts(sagas: QuerySet[Saga]) -> AmountSum:
    """Add up the amounts of these sagas. It reads each one's row."""
    return scan(sagas.filter(amount__isnull=False)).amounts


def _listed(column: str, condition: str) -> Aggregate:
    """Join a group's values with commas, where the group meets a condition in SQL."""
    joined = "string_agg(%(expressions)s::text, ',')" if is_postgres() else "group_concat(%(expressions)s)"
    return Aggregate(column, template=f"CASE WHEN {condition} THEN {joined} END", output_field=TextField())


def _total(amounts: Decimal | str) -> Decimal:
    if isinstance(amounts, Decimal):
        return amounts
    with localcontext(EXACT):
        return sum(map(Decimal, amounts.split(",")), Decimal())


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
    rollups = rollups_between(grain, since, until, saga_type).filter(series=AMOUNTS)
    parts = []
    for label, index, value in rollups.values_list("label", "bucket").annotate(total=Sum("value")).order_by():
        cohort, _, currency = label.partition(" ")
        if labels is None or cohort in labels:
            parts.append((currency, index, int(value)))
    return sum_parts(parts)
