"""Parses which sagas a page's action is for, and helps the views that preview such an action."""

import functools
from typing import Any

from django.contrib import messages
from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponseRedirect
from django.http.response import HttpResponseBase

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.filter_parser import filter_of_action, filter_query
from saga_monitor.services.sagas.selection import SagaSelection
from saga_monitor.web.auth.redirects import own_referrer
from saga_monitor.web.live.page import View
from saga_monitor.web.rendering.links import link, sagas_url
from saga_monitor.web.views.forms import CommaSeparatedField, FlagField, PageForm, TextField, parse_whole_number

_NOTHING_TICKED = "Tick some sagas first."


class SagaSelectionForm(PageForm):
    """Gives the sagas as `selection`, and as `carried` the fields that name the same ones in the next request."""

    saga = CommaSeparatedField()
    """The rows' ids of the ticked sagas."""
    filter = TextField()
    """A filter's whole query string, so that its keys cannot be mistaken for the action's own."""
    old = FlagField()
    as_of = TextField()

    def clean_saga(self) -> list[int]:
        return [parse_whole_number(text, "A saga's row") for text in self.cleaned_data["saga"]]

    def clean(self) -> dict[str, Any]:
        cleaned = self.cleaned_data
        if self.errors:
            return cleaned
        if not (cleaned["saga"] or cleaned["filter"] or cleaned["old"]):
            raise ValidationError(_NOTHING_TICKED)
        saga_filter = filter_of_action(active_definitions(), cleaned["filter"]) if cleaned["filter"] else None
        carried = {
            "saga": ",".join(map(str, cleaned["saga"])),
            "filter": filter_query(saga_filter) if saga_filter else "",
            "old": "true" if cleaned["old"] else "",
        }
        return cleaned | {
            "selection": SagaSelection(saga_filter, cleaned["saga"], cleaned["as_of"], old=cleaned["old"]),
            "carried": {name: value for name, value in carried.items() if value},
        }


def needs_sagas(view: View) -> View:
    """Lead back to the list, with a word on why, where a preview is asked for with no saga ticked."""

    @functools.wraps(view)
    def wrapper(request: HttpRequest) -> HttpResponseBase:
        if request.method == "GET" and not request.GET:
            messages.error(request, _NOTHING_TICKED)
            return HttpResponseRedirect(own_referrer(request) or link("sagas"))
        return view(request)

    return wrapper


def origin_url(selection: SagaSelection) -> str:
    """Return the address of the page on which these sagas were chosen, as far as the selection tells."""
    if selection.saga_filter:
        return sagas_url(selection.saga_filter)
    return link("overview") if selection.old else link("sagas")
