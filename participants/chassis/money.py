"""Amounts are decimals on the wire and whole cents in the tables."""

from decimal import Decimal
from random import Random

from participants.chassis.messages import Refused

_CENT = Decimal("0.01")
_LARGEST = Decimal(1_000_000)


def to_cents(amount: Decimal) -> int:
    if not amount.is_finite() or not _CENT <= amount <= _LARGEST or amount % _CENT:
        raise Refused(f"An amount must be whole cents between {_CENT} and {_LARGEST}")
    return int(amount / _CENT)


def example_amount(random: Random) -> str:
    return str(random.randrange(500, 30_000) * _CENT)
