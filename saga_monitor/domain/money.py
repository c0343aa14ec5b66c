"""Holds amounts of money as exact decimals, and adds them up by currency, never across currencies."""

import re
from collections.abc import Iterable, Mapping
from decimal import Context, Decimal
from typing import Any, NamedTuple

from saga_monitor.domain.values import number_of

MAX_DIGITS = 18
"""An amount has at most this many digits on each side of its point. A number with more is not taken for one."""
EXACT = Context(prec=80)
"""Python's default context rounds to 28 digits, which a sum of such amounts may pass."""

# Three letters as in ISO 4217, or up to five as in USDC. Anything else is more likely a wrong field.
_CURRENCY = re.compile(r"[A-Za-z]{3,5}")
# The currencies of ISO 4217 whose minor unit is not a hundredth, by their number of decimals.
_UNUSUAL_DECIMALS = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
    3: "BHD IQD JOD KWD LYD OMR TND",
    4: "CLF UYW",
}
_DECIMALS = {currency: decimals for decimals, codes in _UNUSUAL_DECIMALS.items() for currency in codes.split()}
_USUAL_DECIMALS = 2


class Money(NamedTuple):
    """An amount in a currency's main unit."""

    amount: Decimal
    currency: str


Totals = dict[str, Decimal]
"""Sums by currency, in the order of the currencies' codes."""


def amount_of(value: Any) -> Decimal | None:
    """Return a record's value as an amount, or None if it is no number or has too many digits."""
    number = number_of(value)
    if number is None:
        return None
    amount = Decimal(number)
    if not amount.is_finite() or abs(amount.adjusted()) > 2 * MAX_DIGITS:
        return None if amount else Decimal(0)
    fits = amount.adjusted() < MAX_DIGITS and _decimals_in(amount) <= MAX_DIGITS
    return amount if fits else None


def currency_of(value: Any) -> str | None:
    """Return a record's value as a currency's code in capitals, or None if it cannot be one."""
    return value.upper() if isinstance(value, str) and _CURRENCY.fullmatch(value) else None


def decimals_of(currency: str) -> int:
    """Return how many decimals a currency's minor unit has."""
    return _DECIMALS.get(currency, _USUAL_DECIMALS)


def from_minor_units(amount: Decimal, currency: str) -> Decimal:
    return amount.scaleb(-decimals_of(currency), EXACT)


def total_of(amounts: Iterable[Money | None]) -> Totals:
    """Add these amounts up by currency. None stands for a saga with no amount, and is left out."""
    totals: Totals = {}
    for amount, currency in filter(None, amounts):
        totals[currency] = EXACT.add(totals.get(currency, 0), amount)
    return dict(sorted(totals.items()))


def add_totals(*all_totals: Mapping[str, Decimal]) -> Totals:
    return total_of(Money(amount, currency) for totals in all_totals for currency, amount in totals.items())


def amount_text(amount: Decimal, currency: str) -> str:
    """Write an amount exactly, with at least its currency's decimals, as in `1250.00`. JSON and exports have this."""
    return f"{amount:.{max(decimals_of(currency), _decimals_in(amount))}f}"


def totals_text(totals: Mapping[str, Decimal]) -> dict[str, str]:
    """Write totals for JSON, as in `{"EUR": "1250.00"}`."""
    return {currency: amount_text(amount, currency) for currency, amount in totals.items()}


def display(money: Money | Mapping[str, Decimal]) -> str:
    """Write an amount or totals for a person, as in `EUR 276,913.50 · JPY 4,000`, rounded to the minor unit.

    An amount that is less than the minor unit is written in full, so that it does not read as nothing.
    """
    if not isinstance(money, Money):
        return " · ".join(display(Money(amount, currency)) for currency, amount in money.items())
    decimals = decimals_of(money.currency)
    if money.amount.adjusted() < -decimals:
        decimals = max(decimals, _decimals_in(money.amount))
    return f"{money.currency} {money.amount:,.{decimals}f}"


def _decimals_in(amount: Decimal) -> int:
    """Count the digits after the point, less trailing zeros."""
    return max(0, -int(amount.normalize(EXACT).as_tuple().exponent))
