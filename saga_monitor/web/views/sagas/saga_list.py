"""Serves the list of sagas, its exports, and the search box at the top of every page."""

from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.http.response import HttpResponseBase
from django.utils.safestring import SafeString

from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.domain.times import iso
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.counts import NO_STEP
from saga_monitor.services.sagas.listing import browse, every_saga
from saga_monitor.services.sagas.queries import SagaFilter, judge_stored, stored_saga_object
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import Saga
from saga_monitor.web.live.page import PageRequest, live_page, page_request_of, refresh_on, renders_refusals
from saga_monitor.web.rendering.badges import badge, badge_style, time_html
from saga_monitor.web.rendering.downloads import csv_download, jsonl_download
from saga_monitor.web.rendering.links import link, saga_url
from saga_monitor.web.rendering.text import visible
from saga_monitor.web.views.sagas.flow_map import FORWARD_STATES
from saga_monitor.web.views.sagas.forms import SagaListForm, SearchForm
from saga_monitor.web.views.sagas.sentences import finding_title

_PAGE_SIZE = 50

_MAX_PROGRESS_SEGMENTS = 30
"""More steps than this would not fit a row's progress bar."""

_FILTER_NAMES = ("q", "type", "state", "stuck", "step", "finding", "waiting", "since", "until")
_CSV_COLUMNS = ("type", "id", "state", "stuck", "at_steps", "dead_letters", "findings", "started_at", "progress_at")
_STATE_OPTIONS = {
    ",".join(OPEN_STATES): "in flight",
    ",".join(FORWARD_STATES): "going forward",
    **{state.value: state.value for state in SagaState},
}
_WAITING_OPTIONS = {duration: duration for duration in ("30s", "1m", "5m", "15m", "1h", "1d")}


class FilterMenu(NamedTuple):
    """Describes one `<select>` of the filters."""

    name: str
    title: str
    selected: str
    options: dict[str, str]
    """The label of each value."""


@live_page("sagas/list.html", refresh_on("sagas"))
def sagas(page_request: PageRequest) -> dict[str, Any]:
    """List the sagas that fit the filters, newest first."""
    params = page_request.params
    form = SagaListForm.parse(params)
    listing = browse(active_definitions(), page_request.actor, _saga_filter(form), _PAGE_SIZE, form["cursor"])
    filters_as_typed = {name: str(params[name]) for name in _FILTER_NAMES if params.get(name)}
    return {
        "listing": listing,
        "rows": SafeString("".join(map(_row_html, listing.page.items))),
        "filtered": bool(filters_as_typed),
        "menus": _filter_menus(filters_as_typed),
        "since": "" if form["since"] is None else iso(form["since"]),
        "until": "" if form["until"] is None else iso(form["until"]),
        "csv_url": link("sagas-csv", **filters_as_typed),
        "jsonl_url": link("sagas-jsonl", **filters_as_typed),
    }


@renders_refusals
def find(request: HttpRequest) -> HttpResponse:
    """Go to the saga if exactly one fits the search, and otherwise to the list of those that fit."""
    page_request = page_request_of(request)

    def first_two_matches(query: str) -> list[Saga]:
        saga_filter = SagaFilter(q=query, id_prefix=True)
        return browse(active_definitions(), page_request.actor, saga_filter, 2, None).page.items

    query = SearchForm.parse(page_request.params)["q"]
    matches = first_two_matches(query)
    # An id may begin or end with a space, so the text is stripped only if it finds nothing as typed.
    if not matches and query != query.strip():
        query = query.strip()
        matches = first_two_matches(query)
    if query and len(matches) == 1:
        return HttpResponseRedirect(saga_url(matches[0].type, matches[0].external_id))
    return HttpResponseRedirect(link("sagas", q=query))


@renders_refusals
def export_csv(request: HttpRequest) -> HttpResponseBase:
    return csv_download(request, "sagas.csv", _CSV_COLUMNS, map(_csv_cells, _exported_sagas(request)))


@renders_refusals
def export_jsonl(request: HttpRequest) -> HttpResponseBase:
    return jsonl_download(request, "sagas.jsonl", _exported_sagas(request))


def _saga_filter(form: dict[str, Any]) -> SagaFilter:
    return SagaFilter(
        type=form["type"],
        states=form["state"],
        stuck=form["stuck"],
        q=form["q"],
        id_prefix=True,
        step=form["step"],
        finding=form["finding"],
        waiting_for=form["waiting"],
        started_from=form["since"],
        started_before=form["until"],
    )


def _filter_menus(filters_as_typed: dict[str, str]) -> list[FilterMenu]:
    """Build the menus of the filters. A value from the URL comes first, even one that a menu would not offer."""

    def menu(name: str, title: str, options: dict[str, str]) -> FilterMenu:
        selected = filters_as_typed.get(name, "")
        if selected:
            options = {selected: selected} | options
        return FilterMenu(name, title, selected, options)

    definitions = active_definitions().known
    selected_type = filters_as_typed.get("type", "")
    steps = {
        step: step
        for type_name, definition in definitions.items()
        if selected_type in ("", type_name)
        for step in definition.steps
    }
    return [
        menu("type", "Type", {type_name: type_name for type_name in definitions}),
        menu("state", "State", _STATE_OPTIONS),
        menu("step", "Current step", steps | {NO_STEP: "no step"}),
        menu("waiting", "Waiting at least", _WAITING_OPTIONS),
        menu("finding", "Finding", {kind: finding_title(kind) for kind in FINDINGS}),
    ]


def _exported_sagas(request: HttpRequest) -> Iterator[dict[str, Any]]:
    """Return every saga that fits the filters. A wrong filter is refused here, before the download begins."""
    page_request = page_request_of(request)
    saga_filter = _saga_filter(SagaListForm.parse(page_request.params))
    return map(_exported_saga, every_saga(active_definitions(), page_request.actor, saga_filter))


def _exported_saga(saga: Saga) -> dict[str, Any]:
    return stored_saga_object(active_definitions(), saga) | {
        "at_steps": split_names(saga.at_steps),
        "started_at": iso(saga.started_at),
        "progress_at": iso(saga.progress_at),
    }


def _csv_cells(saga: dict[str, Any]) -> list[object]:
    flattened = saga | {
        "at_steps": " ".join(saga["at_steps"]),
        "findings": " ".join(saga["findings"]),
        "stuck": "true" if saga["stuck"] else "false",
    }
    return [flattened[column] for column in _CSV_COLUMNS]


def _row_html(saga: Saga) -> str:
    """Render one row of the list. A template takes five times as long, and the page may change every second."""
    is_open = saga.state in OPEN_STATES
    current_steps = split_names(saga.at_steps)
    url = escape(saga_url(saga.type, saga.external_id))
    saga_id = escape(visible(saga.external_id))
    step_names = escape(", ".join(current_steps))
    progress = _progress_html(saga, current_steps if is_open else [])
    waiting_for = time_html(saga.progress_at, "since") if is_open else ""
    return (
        f'<tr id="saga-{saga.pk}">'
        f'<td class="mono"><a href="{url}" title="{saga_id}">{saga_id}</a></td>'
        f"<td>{escape(saga.type)}</td>"
        f"<td>{badge(saga.state)}</td>"
        f'<td class="flags">{_flags_html(saga)}</td>'
        f'<td title="{step_names}">{step_names}</td>'
        f'<td class="roomy">{progress}</td>'
        f'<td class="number">{waiting_for}</td>'
        f'<td class="number muted">{time_html(saga.started_at)}</td>'
        "</tr>"
    )


def _flags_html(saga: Saga) -> str:
    """Render a badge for each reason why the saga needs a person."""
    flags = [badge("stuck")] if saga.stuck else []
    if saga.dead_letters:
        label = "dead letter" if saga.dead_letters == 1 else f"{saga.dead_letters} dead letters"
        flags.append(badge("dead_letter", label))
    flags += [badge("finding", finding_title(kind).lower()) for kind in split_names(saga.findings)]
    return " ".join(flags)


def _progress_html(saga: Saga, awaited_steps: list[str]) -> str:
    """Render a bar with a segment for each step, in the colour of its status."""
    _, _, verdict = judge_stored(active_definitions(), saga)
    steps = verdict.shape.steps if verdict else {}
    labels: list[str] = []
    for step, status in steps.items():
        if status != StepStatus.PENDING:
            labels.append(status)
        else:
            labels.append("waiting" if step in awaited_steps else "not reached")
    segments = "".join(f'<i class="{badge_style(label).tone}"></i>' for label in labels[:_MAX_PROGRESS_SEGMENTS])
    summary = ", ".join(f"{labels.count(label)} {label}" for label in dict.fromkeys(labels))
    return f'<span class="progress" role="img" aria-label="Steps: {summary}" title="{summary}">{segments}</span>'
