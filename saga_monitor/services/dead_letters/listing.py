"""Lists dead letters in the orders that a list offers, with what their sagas are about and what they amount to."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from django.db.models import QuerySet

from saga_monitor.domain.money import Money, Totals
from saga_monitor.services.dead_letters.queries import WAITING, LetterFilter, load_runs
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.services.sagas.held_money import held_in_groups, types_with_amounts
from saga_monitor.services.sagas.particulars import FieldValues, search_values_of
from saga_monitor.services.sagas.queries import SagaSort
from saga_monitor.services.sagas.selection import amounts_of
from saga_monitor.store import letter_orders
from saga_monitor.store.amount_parts import AmountSum
from saga_monitor.store.amounts import AmountGauges, sum_amounts
from saga_monitor.store.columns import split_dimensions
from saga_monitor.store.models import DeadLetter, Saga
from saga_monitor.store.models.sagas import WITH_LETTERS
from saga_monitor.store.paging import Page, in_chunks, page

# A large total may trail its list by a few seconds, so that an open page spends little of its time on sums.
_CACHE_LIFETIME_FACTOR = 30


class SagaValues(NamedTuple):
    """What a letter's saga is about. Nothing in it is hidden."""

    money: Money | None
    search: FieldValues
    dimensions: dict[str, str]

    @property
    def fields(self) -> dict[str, str]:
        """The `search` and `dimensions` fields together, with commas between a field's values."""
        return {path: ", ".join(values) for path, values in self.search.items()} | self.dimensions

    @property
    def field_pairs(self) -> list[tuple[str, str]]:
        """The same for a template, from which a field that is named `items` would hide that method."""
        return list(self.fields.items())


def list_letters(letter_filter: LetterFilter, limit: int, cursor: str | None) -> Page[DeadLetter]:
    """Return one page of the letters that match, in the filter's order."""
    letters = letter_filter.rows()
    match _sort_of(letter_filter):
        case SagaSort.AMOUNT:
            found = letter_orders.page_by_amount(letters, limit, cursor)
        case SagaSort.WAITING:
            found = page(letters, limit, cursor, "first_at", newest_first=False)
        case _:
            found = page(letters, limit, cursor)
    load_runs(found.items)
    return found


def every_letter(letter_filter: LetterFilter) -> Iterator[list[DeadLetter]]:
    """Return all the letters that match, a few hundred at a time. A wrong filter is refused before the first."""
    letters = letter_filter.rows()
    match _sort_of(letter_filter):
        case SagaSort.AMOUNT:
            return _in_chunks(letter_orders.by_amount(letters))
        case SagaSort.WAITING:
            return _in_chunks(letters.order_by("first_at", "id"))
        case _:
            return _in_chunks(letters.order_by("-id"))


def saga_values_of(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> dict[int, SagaValues]:
    """Give the values of each letter's saga by the letter's id. They are empty for a letter with no saga."""
    saga_ids = {letter.saga_id for letter in letters if letter.saga_id}
    sagas = Saga.objects.only("type", "amount", "currency", "dimensions").in_bulk(saga_ids)
    search = search_values_of(definitions, sagas.values())
    values = {
        id_: SagaValues(saga.money, search[id_], split_dimensions(saga.dimensions)) for id_, saga in sagas.items()
    }
    return {letter.pk: values.get(letter.saga_id or 0) or SagaValues(None, {}, {}) for letter in letters}


def letter_amounts(
    definitions: ActiveDefinitions, letter_filter: LetterFilter, first_page: Page[DeadLetter] | None = None
) -> Totals:
    """Add up the amounts of the matching letters' sagas. A saga counts once, however many letters it has.

    Where the list's `first_page` is its only one, that spares a second search.
    """
    saga_types = types_with_amounts(definitions)
    if not saga_types:
        return {}
    if first_page and not first_page.next:
        return amounts_of([letter.saga_id for letter in first_page.items if letter.saga_id])
    if _is_all_waiting(letter_filter):
        return AmountGauges().with_letters(letter_filter.type).totals
    return _sum_of_sagas(replace(letter_filter, sort=""), saga_types).totals


def group_amounts(definitions: ActiveDefinitions, groups: Mapping[str, int]) -> Totals:
    """Add up the sagas of these groups' waiting letters. Each group is given with its number of letters."""
    return held_in_groups(groups).totals if types_with_amounts(definitions) else {}


def _is_all_waiting(letter_filter: LetterFilter) -> bool:
    """Say whether a filter takes every waiting letter of its types, whose sagas the gauges have added up already."""
    if replace(letter_filter, type="", sort="", snoozed=None) != type(letter_filter)(WAITING) or letter_filter.snoozed:
        return False
    return letter_filter.snoozed is None or not replace(letter_filter, snoozed=True).rows().exists()


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=lambda found: found.sagas)
def _sum_of_sagas(letter_filter: LetterFilter, saga_types: tuple[str, ...]) -> AmountSum:
    letters = letter_filter.rows()
    if not letter_filter.group:
        # With a group, this would tempt SQLite to an index that narrows far less.
        letters = letters.filter(saga_type__in=saga_types)
    sagas = Saga.objects.filter(WITH_LETTERS) if letter_filter.is_of_waiting else Saga.objects.all()
    return sum_amounts(sagas.filter(id__in=letters.values("saga_id")))


def _sort_of(letter_filter: LetterFilter) -> SagaSort:
    try:
        return SagaSort(letter_filter.sort or SagaSort.NEWEST)
    except ValueError:
        raise InvalidError(f"sort: must be one of {', '.join(SagaSort)}.") from None


def _in_chunks(ordered: QuerySet[DeadLetter]) -> Iterator[list[DeadLetter]]:
    """Sort once, and hold only the ids of all the letters in memory."""
    for letter_ids in in_chunks(list(ordered.values_list("id", flat=True))):
        by_id = DeadLetter.objects.in_bulk(letter_ids)
        letters = [by_id[letter_id] for letter_id in letter_ids if letter_id in by_id]
        load_runs(letters)
        yield letters
