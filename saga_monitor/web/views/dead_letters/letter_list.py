"""Serves the list of dead letters, with their groups and the latest bulk retries, and its exports."""

from dataclasses import replace
from typing import Any

from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_policy import SendOutcome
from saga_monitor.domain.states import Answer, BulkStatus, LetterStatus
from saga_monitor.domain.times import iso
from saga_monitor.live.changes import Subject
from saga_monitor.services.bulk_actions.control import bulks_of
from saga_monitor.services.dead_letters.failures import step_error
from saga_monitor.services.dead_letters.groups import LetterGroup, letter_groups, shared_errors, triage_of
from saga_monitor.services.dead_letters.listing import (
    group_amounts,
    letter_amounts,
    list_letters,
    saga_values_of,
)
from saga_monitor.services.dead_letters.queries import WAITING, LetterFilter, letter_number
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.sagas.held_money import types_with_amounts
from saga_monitor.services.sagas.queries import SagaSort
from saga_monitor.store import clock
from saga_monitor.store.bulk_item_rows import holding_bulks
from saga_monitor.store.models import BulkRetry, DeadLetter
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.web.live.page import PageRequest, live_page, page_request_of, refresh_on, renders_refusals
from saga_monitor.web.rendering.charts import arrivals_chart
from saga_monitor.web.rendering.exports import export_letters
from saga_monitor.web.views.dead_letters.forms import LetterListForm

_PAGE_SIZE = 30

# The groups and bulk retries stand above the letters, so only a few are shown unless the viewer asks for more.
_GROUPS_AT_FIRST = 6
_MAX_GROUPS = 200
_LATEST_BULKS = 2

# The status filter offers these beside the letters' own statuses.
_STEP_FAILED = SendOutcome.STEP_FAILED
_SNOOZED = "snoozed"
_ALL = "all"

_SORTS = {SagaSort.WAITING: "Longest waiting first", SagaSort.AMOUNT: "Largest amount first"}


class _PageFilter(LetterFilter):
    """Splits the status `recovered` as the badges do: a letter that its step's failure closed is `step_failed`."""

    def rows(self) -> QuerySet[DeadLetter]:
        statuses = self.status.split(",")
        stored = [LetterStatus.RECOVERED if status == _STEP_FAILED else status for status in statuses]
        rows = LetterFilter.rows(replace(self, status=",".join(stored)))
        wants_failed = _STEP_FAILED in statuses
        if wants_failed == (LetterStatus.RECOVERED in statuses):
            return rows
        has_failed = Q(answer=Answer.FAILED)
        return rows.filter(~Q(status=LetterStatus.RECOVERED) | (has_failed if wants_failed else ~has_failed))


@live_page("dead_letters/list.html", refresh_on(Subject.LETTERS, Subject.BULKS))
def letters(page_request: PageRequest) -> dict[str, Any]:
    """List the letters that fit the filters, under their groups."""
    # Read before the groups are counted, so that their buttons leave out every letter that came later.
    now = clock.now()
    definitions = active_definitions()
    form = LetterListForm.parse(page_request.params)
    letter_filter = _letter_filter(form)
    letter_page = list_letters(letter_filter, _PAGE_SIZE, form["cursor"])
    values = saga_values_of(definitions, letter_page.items)
    bulk_ids = holding_bulks([letter.pk for letter in letter_page.items])
    group_limit = _MAX_GROUPS if form["groups"] == _ALL else _GROUPS_AT_FIRST
    groups = letter_groups(group_limit + 1, saga_type=form["type"], group=form["group"])
    rows = [
        (
            letter,
            bulk_ids.get(letter.pk),
            (letter.snoozed_until or 0) > now,
            step_error(definitions, letter),
            values[letter.pk],
        )
        for letter in letter_page.items
    ]
    return {
        "filters": form,
        "filtered": any(form[name] for name in ("status", "answer", "type", "group", "q", "claimed_by")),
        "page": letter_page,
        "rows": rows,
        "amounts": letter_amounts(definitions, letter_filter, None if form["cursor"] else letter_page),
        "has_amounts": any(each.money for each in values.values()),
        "sorts": [
            (sort, title)
            for sort, title in _SORTS.items()
            if sort != SagaSort.AMOUNT or types_with_amounts(definitions)
        ],
        "as_of": iso(now),
        "tickable": {letter.pk for letter in letter_page.items if letter.status not in CLOSED_STATUSES},
        "any_status": not letter_filter.status and not form["status"],
        "hidden_by_snooze": 0 if rows else _count_hidden_by_snooze(letter_filter),
        **_causes(definitions, groups[:group_limit]),
        "more_groups": len(groups) > group_limit,
        "bulks": _active_and_latest_bulks(),
        "snoozed_count": LetterFilter(WAITING, snoozed=True).rows().count(),
        "statuses": (*LetterStatus, _STEP_FAILED, _SNOOZED, _ALL),
        "answers": tuple(Answer),
        "types": (*definitions.known, NO_SAGA_TYPE),
    }


@renders_refusals
def export(request: HttpRequest, file_format: str) -> HttpResponseBase:
    """Download every letter that fits the filters, as `csv` or `jsonl`."""
    form = LetterListForm.parse(page_request_of(request).params)
    return export_letters(request, _letter_filter(form), file_format)


def _causes(definitions: ActiveDefinitions, groups: list[LetterGroup]) -> dict[str, Any]:
    """Give the rows of the groups, and of the errors that they share with other groups."""
    by_group = shared_errors() if groups else {}
    shared = list({error.id: error for group in groups if (error := by_group.get(group.id))}.values())
    triages = triage_of([*({group.id: group.count} for group in groups), *(error.sizes for error in shared)])
    charts = [arrivals_chart(group.arrivals) for group in groups]
    amounts = [group_amounts(definitions, {group.id: group.count}) for group in groups]
    shared_amounts = [group_amounts(definitions, error.sizes) for error in shared]
    return {
        "groups": list(zip(groups, charts, triages[: len(groups)], amounts, strict=True)),
        "shared_errors": list(zip(shared, triages[len(groups) :], shared_amounts, strict=True)),
    }


def _count_hidden_by_snooze(letter_filter: LetterFilter) -> int:
    return replace(letter_filter, snoozed=True).rows().count() if letter_filter.snoozed is False else 0


def _letter_filter(form: dict[str, Any]) -> LetterFilter:
    """Translate the page's filters into the service's.

    With no status, the list has the letters that are not closed. It leaves out those that are snoozed, unless the
    viewer looks for something in particular. A letter with an answer is closed, so that filter takes any status.
    So does a search for a letter's number.
    """
    snoozed: bool | None
    if form["status"] == _SNOOZED:
        snoozed = True
    elif any(form[name] for name in ("status", "answer", "group", "claimed_by", "q")):
        snoozed = None
    else:
        snoozed = False
    query = form["q"].strip()
    default_status = "" if form["answer"] or letter_number(query) is not None else WAITING
    status = {"": default_status, _SNOOZED: WAITING, _ALL: ""}.get(form["status"], form["status"])
    return _PageFilter(
        status, form["type"], form["group"], form["claimed_by"], snoozed, query, form["answer"], form["sort"]
    )


def _active_and_latest_bulks() -> list[BulkRetry]:
    active = bulks_of(BulkKind.RETRY).filter(status__in=(BulkStatus.RUNNING, BulkStatus.PAUSED))
    latest = bulks_of(BulkKind.RETRY).order_by("-id")[:_LATEST_BULKS]
    return sorted({*active, *latest}, key=lambda bulk: -bulk.pk)
