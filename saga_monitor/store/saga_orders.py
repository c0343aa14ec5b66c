"""Pages through a search for sagas in the orders that a list offers.

Only some sagas have an amount, and only the open ones wait. So each order but the newest first has two sections: the
sagas that it ranks, and then the rest, newest first. A cursor begins with the name of its section.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from django.db.models import Expression, F, Q, QuerySet, Value
from django.db.models.lookups import Exact, LessThan

from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.store.columns import as_number
from saga_monitor.store.models import Saga
from saga_monitor.store.paging import BadCursorError, Page, after_cursor, page
from saga_monitor.store.saga_search import START, Search

_REST = "rest"
# The last saga's row id, its amount, and its currency.
_AMOUNT_CURSOR = re.compile(r"([0-9]{1,18})_(-?[0-9]{1,18}(?:\.[0-9]{1,18})?)_([A-Z]{1,10})")


@dataclass(frozen=True)
class Ranking:
    """An order that puts some sagas first."""

    name: str
    ranked: Q
    ordering: tuple[Expression | str, ...]
    read_page: Callable[[Search, int, str], Page[Saga]]
    """Reads the sagas that are `ranked`. It takes a limit and a cursor, which is empty for the first page."""

    def page(self, search: Search, limit: int, cursor: str | None) -> Page[Saga]:
        """Return up to `limit` sagas that come after the cursor. Raises `BadCursorError`."""
        section, _, position = (cursor or self.name).partition("_")
        if section not in (self.name, _REST):
            raise BadCursorError
        items: list[Saga] = []
        if section == self.name:
            ranked = self.read_page(search, limit, position)
            if ranked.next:
                return Page(ranked.items, f"{self.name}_{ranked.next}")
            items, position = ranked.items, ""
        others = search.sagas.exclude(self.ranked)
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


_HAS_AMOUNT = Q(amount__isnull=False)
_AMOUNT = as_number(F("amount"))
_BY_AMOUNT = ("currency", _AMOUNT.desc(), "-id")


def _page_by_amount(search: Search, limit: int, cursor: str) -> Page[Saga]:
    search = search.narrowed(_HAS_AMOUNT)
    if cursor:
        last_id, amount_text, currency = read_amount_cursor(cursor)
        amount = as_number(Value(amount_text))
        later_amount = Q(LessThan(_AMOUNT, amount)) | Q(Exact(_AMOUNT, amount), id__lt=last_id)
        search = search.narrowed(Q(Q(currency__gt=currency) | later_amount, currency__gte=currency))
    items = list(search.first(limit + 1, *_BY_AMOUNT))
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


def _page_by_waiting(search: Search, limit: int, cursor: str) -> Page[Saga]:
    """Read a page in order of `progress_at`, which has no index, since every record would rewrite that.

    A saga starts before it last makes progress. So any full page of sagas bounds the starts of those on the right page,
    and the sagas that started first give a close bound.
    """

    def page_of(some: Search) -> Page[Saga]:
        return page(some.sagas, limit, cursor, "progress_at", newest_first=False)

    search = search._replace(states=search.states.intersection(OPEN_STATES))
    remaining = search.narrowed(after_cursor(cursor, "progress_at", newest_first=False))
    # Stuck sagas do have an index in that order.
    column = "stuck_from" if search.only_stuck else "started_at"
    earliest = dict(remaining.first(limit + 1, column).values_list("id", "progress_at"))
    if len(earliest) <= limit:
        return page_of(search.narrowed(Q(id__in=earliest)))
    bound = max(earliest.values())
    found = page_of(search.narrowed(Q(started_at__lte=bound, progress_at__lte=bound)))
    # One of the earliest may have moved on between the two queries, and the list must not end for that.
    return found if found.next else page_of(search)


BY_AMOUNT = Ranking("amount", _HAS_AMOUNT, _BY_AMOUNT, _page_by_amount)
BY_WAITING = Ranking("waiting", Q(state__in=OPEN_STATES), ("progress_at", "id"), _page_by_waiting)
