"""Shows amounts of money in templates."""

from django import template

from saga_monitor.domain.money import Money, Totals, display

register = template.Library()


@register.filter
def money(value: Money | Totals | None) -> str:
    """Write an amount or totals by currency, or nothing where there is none."""
    return display(value) if value else ""
