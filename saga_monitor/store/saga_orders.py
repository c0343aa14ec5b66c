"""Pages through a search for sagas in the orders that a list offers.

Only some sagas have an amount, and only the open ones wait. So each order but the newest first has two sections: the
sagas that it ranks, and then the rest, newest first. A cursor begins with the name of its section.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from django.db.models import DecimalField, Expression, F, Q, QuerySet, Value
from django.db.models.functions import Cast

from saga_monitor.domain.money import MAX_DIGITS
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.store.models import Saga
from saga_monitor.store.paging import BadCursorError, Page, page
from saga_monitor.store.saga_search import START

_REST = "rest"
# The last saga's row id, its amount, and its currency.
_AMOUNT_CURSOR = re.compile(r"([0-9]{1,18})_(-?[0-9]{1,18}(?:\.[0-9]{1,18})?)_([A-Z]{1,10})")


@dataclass(frozen=True)
class Ranking:
    """An order that puts some sagas first."""

    name: str
    ranked: Q
    ordering: tuple[Expression | str, ...]
    read_page: Callable[[QuerySet[Saga], int, str], Page[Saga]]
    """Takes the ranked sagas, a limit and a cursor, which is empty for the first page."""

    def page(self, sagas: QuerySet[Saga], limit: int, cursor: str | None) -> Page[Saga]:
        """Return up to `limit` sagas that come after the cursor. Raises `BadCursorError`."""
        section, _, position = (cursor or self.name).partition("_")
        if section not in (self.name, _REST):
            raise BadCursorError
        items: list[Saga] = []
        if section == self.name:
            ranked = self.read_page(sagas.filter(self.ranked), limit, position)
            if ranked.next:
                return Page(ranked.items, f"{self.name}_{ranked.next}")
            items, position = ranked.items, ""
        others = sagas.exclude(self.ranked)
        if len(items) == limit:
            return Page(items, _REST if others.exists() else None)
        rest = page(others, limit - len(items), position, START)
        # A saga may have ended between the two queries.
        return Page(list(dict.fromkeys(items + rest.items)), rest.next and f"{_REST}_{rest.next}")

    def ids(self, sagas: QuerySet[Saga]) -> Iterator[int]:
        """Yield the row id of each saga once, in this order."""
        ranked = list(sagas.filter(self.ranked).order_by(*self.ordering).values_list("id", flat=True))
        rest = sagas.exclude(self.ranked).order_by(f"-{START}", "-id").values_list("id", flat=True)
        return iter(dict.fromkeys(chain(ranked, rest)))


def as_number(amount: Expression | F) -> Cast:
    """Compare an amount as a number. PostgreSQL does so exactly, and SQLite by its first 15 digits."""
    return Cast(amount, DecimalField(max_digits=2 * MAX_DIGITS, decimal_places=MAX_DIGITS))


_BY_AMOUNT = ("currency", as_number(F("amount")).desc(), "-id")


def _page_by_amount(sagas: QuerySet[Saga], limit: int, cursor: str) -> Page[Saga]:
    if cursor:
        last_id, amount_text, currency = read_amount_cursor(cursor)
        amount = as_number(Value(amount_text))
        later_amount = Q(size__lt=amount) | Q(size=amount, id__lt=last_id)
        sagas = sagas.alias(size=as_number(F("amount")))
        sagas = sagas.filter(Q(currency__gt=currency) | Q(later_amount, currency=currency))
    items = list(sagas.order_by(*_BY_AMOUNT)[: limit + 1])
    if len(items) <= limit:
        return Page(items, None)
    last = items[limit - 1]
    return Page(items[:limit], f"{last.pk}_{last.amount}_{last.currency}")


def read_amount_cursor(cursor: str) -> tuple[int, str, str]:
    """Return the last row's id, amount and currency, or raise `BadCursorError`."""
    parts = _AMOUNT_CURSOR.fullmatch(cursor)
    if not parts:
        raise BadCursorError
    return int(parts[1]), parts[2], parts[3]


def _page_by_waiting(sagas: QuerySet[Saga], limit: int, cursor: str) -> Page[Saga]:
    return page(sagas, limit, cursor, "progress_at", newest_first=False)


BY_AMOUNT = Ranking("amount", Q(amount__isnull=False), _BY_AMOUNT, _page_by_amount)
BY_WAITING = Ranking("waiting", Q(state__in=OPEN_STATES), ("progress_at", "id"), _page_by_waiting)
