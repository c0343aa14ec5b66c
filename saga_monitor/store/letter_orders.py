"""Orders dead letters by their sagas' amounts: by currency, the largest first, and last those with no amount."""

from django.db.models import F, Q, QuerySet, Value

from saga_monitor.store.columns import as_number
from saga_monitor.store.models import DeadLetter
from saga_monitor.store.paging import Page, page
from saga_monitor.store.saga_orders import read_amount_cursor

# A cursor among the letters with no amount begins with this.
_REST = "rest_"


def by_amount(letters: QuerySet[DeadLetter]) -> QuerySet[DeadLetter]:
    """Put letters in this order. Equal amounts come newest first."""
    sized = letters.alias(size=as_number(F("saga__amount")))
    return sized.order_by(F("saga__currency").asc(nulls_last=True), "-size", "-id")


def page_by_amount(letters: QuerySet[DeadLetter], limit: int, cursor: str | None) -> Page[DeadLetter]:
    """Return up to `limit` letters that come after the cursor. Raises `BadCursorError`."""
    has_no_amount = Q(saga__amount__isnull=True)
    if cursor and cursor.startswith(_REST):
        rest = page(letters.filter(has_no_amount), limit, cursor.removeprefix(_REST))
        return Page(rest.items, rest.next and _REST + rest.next)
    ordered = by_amount(letters)
    if cursor:
        last_id, amount_text, currency = read_amount_cursor(cursor)
        amount = as_number(Value(amount_text))
        later_amount = Q(size__lt=amount) | Q(size=amount, id__lt=last_id)
        later = Q(saga__currency__gt=currency) | Q(later_amount, saga__currency=currency)
        ordered = ordered.filter(later | has_no_amount)
    # Only these columns go through the sort, which is of all the letters.
    keys = list(ordered.values_list("id", "saga__amount", "saga__currency")[: limit + 1])
    by_id = DeadLetter.objects.in_bulk([letter_id for letter_id, _, _ in keys[:limit]])
    items = [by_id[letter_id] for letter_id, _, _ in keys if letter_id in by_id]
    if len(keys) <= limit:
        return Page(items, None)
    last_id, last_amount, last_currency = keys[limit - 1]
    return Page(items, f"{last_id}_{last_amount}_{last_currency}" if last_amount else f"{_REST}{last_id}_{last_id}")
