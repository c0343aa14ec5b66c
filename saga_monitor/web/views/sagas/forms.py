"""Parses the input of the pages about sagas and findings."""

from django.core.exceptions import ValidationError

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.filter_parser import CAUSE_SCOPE, Match, filter_of_query
from saga_monitor.services.sagas.listing import text_to_search
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.web.live.page import PageRequest
from saga_monitor.web.views.forms import (
    MAX_DIGITS,
    CursorForm,
    OptionalTextField,
    PageForm,
    TextField,
    WholeNumberField,
    parse_whole_number,
)


def page_filter(page_request: PageRequest) -> SagaFilter:
    """Read the filter of a page or an export. Unless `match` says otherwise, `q` is what a person typed in a search."""
    definitions = active_definitions()
    params = dict(page_request.params.lists())
    if not page_request.params.get("cause"):
        # The form still sends these when its menu of causes is set back to "Any".
        params = {key: values for key, values in params.items() if key not in CAUSE_SCOPE}
    if "q" in params and not page_request.params.get("match"):
        params["q"] = [text_to_search(definitions, page_request.actor, params["q"][-1])]
    return filter_of_query(definitions, params, match=Match.PREFIX)


class SearchForm(PageForm):
    q = TextField()


class TimelineForm(CursorForm):
    order = TextField()
    """`newest` puts the newest record first. Anything else puts the oldest first."""


class SagaPageForm(TimelineForm):
    id = OptionalTextField()
    """The saga's id, where it cannot be in the path: see `links.saga_url`."""
    run = TextField()
    row = TextField()
    """The row of the run that an open page shows. Unlike the run's number, it never comes to mean another run."""
    item = TextField(strip=True)
    """Searches the table of items."""
    item_page = WholeNumberField("The page of items", if_absent="1")

    def clean_run(self) -> int | None:
        text = self.cleaned_data["run"]
        run = parse_whole_number(text, "The run") if text else None
        if run == 0:
            raise ValidationError("Runs are numbered from 1.")
        return run

    def clean_row(self) -> int | None:
        text = self.cleaned_data["row"]
        return parse_whole_number(text, "The row") if text else None


class FindingListForm(CursorForm):
    type = TextField(strip=True)
    finding = TextField(strip=True)
    status = TextField(strip=True)

    def clean_status(self) -> str:
        return str(self.cleaned_data["status"] or "new")


class ResolveSagaForm(PageForm):
    newest = TextField()
    """The id of the newest finding that the operator saw, or 0 for none."""

    def clean_newest(self) -> int | None:
        text = self.cleaned_data["newest"]
        return parse_whole_number(text, "The newest finding") if text else None


class AcknowledgeAllForm(PageForm):
    type = TextField()
    finding = TextField()
    newest = TextField()
    """The id of the newest finding that the operator saw. Those raised since then are left alone."""

    def clean_newest(self) -> int:
        text = self.cleaned_data["newest"]
        if not text.isdecimal() or len(text) > MAX_DIGITS:
            raise ValidationError("Say which is the newest finding to acknowledge.")
        return int(text)
