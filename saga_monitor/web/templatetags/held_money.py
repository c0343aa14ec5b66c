"""Words the money in some sagas for a row or a headline, where there is room for only a few currencies."""

from django import template
from django.utils.html import format_html, format_html_join

from saga_monitor.domain.money import Money, Totals, display
from saga_monitor.services.sagas.held_money import Held

register = template.Library()


@register.filter
def few_totals(totals: Totals, room: int | None = None) -> str:
    """Write totals by currency. Of more than `room`, the first by their codes are shown, and all in a tooltip."""
    amounts = [Money(amount, currency) for currency, amount in totals.items()]
    # "and 1 more currency" would be as long as that currency's total.
    if room is None or len(amounts) <= room + 1:
        return _joined(amounts)
    # Numbers in different currencies do not compare, so the largest would mislead.
    first = sorted(amounts, key=lambda money: money.currency)[:room]
    more = len(amounts) - room
    return format_html('{} <span title="{}">and {} more currencies</span>', _joined(first), display(totals), more)


@register.filter
def held(money: Held, room: int | None = None) -> str:
    """Write the totals of some sagas, and say how many of the sagas they leave out."""
    if not money.totals:
        return "no amount known"
    totals = few_totals(money.totals, room)
    if not money.without_amount:
        return totals
    return format_html("{} ({} with no amount)", totals, f"{money.without_amount:,}")


def _joined(amounts: list[Money]) -> str:
    return format_html_join(" · ", '<span class="held-amount">{}</span>', ((display(money),) for money in amounts))
