"""Splits an amount into whole numbers, so that counters and rollups can add amounts up exactly.

An amount has up to 36 digits and a counter holds 18, so it is kept in four parts of nine digits. Most amounts have
only the two in the middle. One more part counts the amounts.
"""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from saga_monitor.domain.money import EXACT, MAX_DIGITS, Totals

_BASE = 10**9
_COUNT = -1


class AmountSum(NamedTuple):
    """The amounts of some sagas, added up."""

    totals: Totals
    sagas: int
    """How many of the sagas have an amount."""


@lru_cache(maxsize=4096)
def parts_of(amount: str) -> tuple[tuple[int, int], ...]:
    """Return the index and the value of each part that is not zero."""
    scaled = int(Decimal(amount).scaleb(MAX_DIGITS, EXACT))
    sign = -1 if scaled < 0 else 1
    rest = abs(scaled)
    parts = [(_COUNT, 1)]
    index = 0
    while rest:
        rest, part = divmod(rest, _BASE)
        if part:
            parts.append((index, sign * part))
        index += 1
    return tuple(parts)


def sum_parts(parts: Iterable[tuple[str, int, int]]) -> AmountSum:
    """Add up parts, each given as its currency, index and value. A currency that no saga has any more is left out."""
    scaled: dict[str, int] = defaultdict(int)
    counts: dict[str, int] = defaultdict(int)
    for currency, index, value in parts:
        if index == _COUNT:
            counts[currency] += value
        else:
            scaled[currency] += value * _BASE**index
    currencies = sorted(currency for currency, count in counts.items() if count)
    totals = {currency: Decimal(scaled[currency]).scaleb(-MAX_DIGITS, EXACT) for currency in currencies}
    return AmountSum(totals, sum(counts.values()))
