"""Serves the list of sagas, and the search box at the top of every page."""

from typing import Any

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from saga_monitor.domain.roles import Role
from saga_monitor.live.changes import Subject
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.filter_parser import filter_query
from saga_monitor.services.sagas.listing import list_with_total, text_to_search
from saga_monitor.services.sagas.queries import SagaFilter, listed_definitions
from saga_monitor.web.live.page import PageRequest, live_page, page_request_of, refresh_on, renders_refusals
from saga_monitor.web.rendering.links import link, sagas_url, url_of_saga
from saga_monitor.web.views.forms import CursorForm
from saga_monitor.web.views.sagas.filter_bar import ORDERS, filter_bar
from saga_monitor.web.views.sagas.forms import SearchForm, page_filter
from saga_monitor.web.views.sagas.saga_rows import rows_html

_PAGE_SIZE = 50


@live_page("sagas/list.html", refresh_on(Subject.SAGAS, Subject.CAUSES))
def sagas(page_request: PageRequest) -> dict[str, Any]:
    """List the sagas that fit the filters."""
    definitions = active_definitions()
    saga_filter = page_filter(page_request)
    cursor = CursorForm.parse(page_request.params)["cursor"]
    listing = list_with_total(definitions, page_request.actor, saga_filter, _PAGE_SIZE, cursor)
    has_amounts = any(definition.amount for definition in listed_definitions(definitions, saga_filter))
    may_act = page_request.actor.may(Role.OPERATOR)
    return {
        "saga_filter": saga_filter,
        "filter_query": filter_query(saga_filter),
        "bar": filter_bar(definitions, saga_filter),
        "listing": listing,
        "order": ORDERS[saga_filter.sort],
        "has_amounts": has_amounts,
        "rows": rows_html(listing.page.items, saga_filter.cause, ticks=may_act, amounts=has_amounts),
        "csv_url": sagas_url(saga_filter, "sagas-csv"),
        "jsonl_url": sagas_url(saga_filter, "sagas-jsonl"),
    }


@renders_refusals
def find(request: HttpRequest) -> HttpResponse:
    """Go to the saga if exactly one fits the search, and otherwise to the list of those that fit."""
    page_request = page_request_of(request)
    definitions = active_definitions()
    query = text_to_search(definitions, page_request.actor, SearchForm.parse(page_request.params)["q"])
    saga_filter = SagaFilter(q=query, id_prefix=True)
    matches = list_with_total(definitions, page_request.actor, saga_filter, 2, None).page.items
    if query and len(matches) == 1:
        return HttpResponseRedirect(url_of_saga(matches[0]))
    return HttpResponseRedirect(link("sagas", q=query))
