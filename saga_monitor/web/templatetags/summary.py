"""Provides the tag that a template gets with `{% load summary %}`: the panel that summarizes a list of sagas."""

from typing import Any, NamedTuple

from django import template

from saga_monitor.domain.telling_values import Telling
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.error_groups import ErrorGroup
from saga_monitor.services.sagas.in_common import Compared
from saga_monitor.services.sagas.listing import Listing
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.services.sagas.summary import SagaSummary, live_summary, may_take_long
from saga_monitor.services.sagas.totals import counted_totals
from saga_monitor.web.rendering.links import sagas_url
from saga_monitor.web.rendering.text import first_line

register = template.Library()

# The panel stands above the list, which should stay in sight. Further rows are folded away.
_SHOWN_ROWS = 4


class ErrorRow(NamedTuple):
    group: ErrorGroup
    text: str
    url: str
    """Empty where no filter narrows the list to it."""


class ValueRow(NamedTuple):
    telling: Telling
    saga_type: str
    """Empty where the list has one type."""
    url: str


@register.inclusion_tag("sagas/parts/summary.html", takes_context=True)
def saga_summary(context: template.Context, saga_filter: SagaFilter, listing: Listing) -> dict[str, Any]:
    """Give a list's totals, its errors in groups and its telling values. It is empty where it has nothing to say.

    The list of all sagas is no incident, so it gets its totals alone. A long list of a large store does not wait for
    its summary, which the page's socket then brings with its first update.
    """
    definitions = active_definitions()
    actor = context["page_request"].actor
    is_first_response = "request" in context
    if is_first_response and listing.at_least and may_take_long(definitions, saga_filter):
        return {"is_deferred": True}
    if saga_filter.is_empty:
        has_amounts = any(definition.amount for definition in definitions.known.values())
        return {"totals": counted_totals(definitions, actor, saga_filter) if has_amounts else None}
    summary = live_summary(definitions, actor, saga_filter)
    in_common = summary.in_common
    errors = [_error_row(group) for group in summary.errors]
    names_types = not saga_filter.type and sum(bool(each.dimensions) for each in definitions.known.values()) > 1
    tellings = [*filter(None, [in_common.pair]), *in_common.values]
    values = [_value_row(summary, telling, names_type=names_types) for telling in tellings]
    return {
        "totals": summary.totals,
        "are_stuck": bool(saga_filter.stuck or saga_filter.cause),
        "sample_size": summary.sample_size,
        "errors": errors[:_SHOWN_ROWS],
        "folded_errors": errors[_SHOWN_ROWS:],
        "more_errors": summary.more_errors,
        "is_compared": in_common.compared == Compared.YES,
        "values": values[:_SHOWN_ROWS],
        "folded_values": values[_SHOWN_ROWS:],
    }


@register.filter
def percent(share: float) -> str:
    """Write a share as a whole percentage, which says 0% or 100% only of none or all."""
    text = f"{share:.0%}"
    if text == "0%" and share > 0:
        return "<1%"
    return ">99%" if text == "100%" and share < 1 else text


def _error_row(group: ErrorGroup) -> ErrorRow:
    return ErrorRow(group, first_line(group.error), sagas_url(group.narrowed) if group.narrowed else "")


def _value_row(summary: SagaSummary, telling: Telling, *, names_type: bool) -> ValueRow:
    return ValueRow(telling, telling.saga_type if names_type else "", sagas_url(summary.narrowed_to(telling)))
