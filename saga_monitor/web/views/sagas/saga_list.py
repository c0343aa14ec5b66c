"""Serves the list of sagas, its exports, and the search box at the top of every page."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from html import escape
from itertools import islice
from typing import Any, NamedTuple

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.http.response import HttpResponseBase
from django.utils.safestring import SafeString

from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.outages import NO_OUTAGES
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.domain.stuck_causes import Cause, CauseKind
from saga_monitor.domain.times import iso
from saga_monitor.live.changes import Subject
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.causes import CauseFilter, StepCause, causes_of
from saga_monitor.services.sagas.counts import NO_STEP
from saga_monitor.services.sagas.filter_parser import filter_params, filter_query
from saga_monitor.services.sagas.listing import every_saga, list_with_total, text_to_search
from saga_monitor.services.sagas.queries import SagaFilter, judge_stored, stored_saga_object
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import Saga
from saga_monitor.web.live.page import PageRequest, live_page, page_request_of, refresh_on, renders_refusals
from saga_monitor.web.rendering.badges import badge, badge_style, run_tag, state_badge, time_html
from saga_monitor.web.rendering.causes import CAUSE_WORDINGS, wording_of
from saga_monitor.web.rendering.downloads import csv_download, jsonl_download
from saga_monitor.web.rendering.links import link, sagas_url, url_of_saga
from saga_monitor.web.rendering.text import visible
from saga_monitor.web.schemas.sagas import CauseObject
from saga_monitor.web.views.forms import CursorForm
from saga_monitor.web.views.sagas.flow_map import FORWARD_STATES
from saga_monitor.web.views.sagas.forms import SearchForm, page_filter
from saga_monitor.web.views.sagas.progress import Forward
from saga_monitor.web.views.sagas.sentences import finding_title

_PAGE_SIZE = 50
# An export looks up the causes of this many sagas at a time.
_SAGAS_PER_LOOKUP = 500

_MAX_PROGRESS_SEGMENTS = 30
"""More steps than this would not fit a row's progress bar."""

_CAUSE_SCOPE = ("group", "topic", "partition")
_CSV_COLUMNS = (
    "type",
    "id",
    "state",
    "stuck",
    "at_steps",
    "dead_letters",
    "findings",
    "started_at",
    "progress_at",
    "cause",
    "run",
    "items",
)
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
    options: list[tuple[str, str]]
    """Each value with its label. In a dict, a step that is named `items` would hide that method from the template."""


@live_page("sagas/list.html", refresh_on(Subject.SAGAS, Subject.CAUSES))
def sagas(page_request: PageRequest) -> dict[str, Any]:
    """List the sagas that fit the filters, newest first."""
    saga_filter = page_filter(page_request)
    cursor = CursorForm.parse(page_request.params)["cursor"]
    listing = list_with_total(active_definitions(), page_request.actor, saga_filter, _PAGE_SIZE, cursor)
    causes = causes_of(listing.page.items, first=saga_filter.cause)
    applied = {key: str(value) for key, value in filter_params(saga_filter).items()}
    return {
        "saga_filter": saga_filter,
        "filter_query": filter_query(saga_filter),
        "listing": listing,
        "rows": SafeString("".join(_row_html(saga, causes[saga.pk]) for saga in listing.page.items)),
        "applied": applied,
        "cause_scope": {name: applied[name] for name in _CAUSE_SCOPE if name in applied},
        "menus": _filter_menus(applied),
        "ticked_filters": _ticked_filters(applied),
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


@renders_refusals
def export_csv(request: HttpRequest) -> HttpResponseBase:
    return csv_download(request, "sagas.csv", _CSV_COLUMNS, map(_csv_cells, _exported_sagas(request)))


@renders_refusals
def export_jsonl(request: HttpRequest) -> HttpResponseBase:
    return jsonl_download(request, "sagas.jsonl", _exported_sagas(request))


def _ticked_filters(applied: dict[str, str]) -> list[tuple[str, str, str]]:
    """Return the name, value and label of each filter that only a link sets. The form shows it as a ticked box."""
    ticked = [
        (name, applied[name], f"{name.capitalize()}: {visible(applied[name])}")
        for name in ("outcome", *_CAUSE_SCOPE)
        if name in applied
    ]
    return [*ticked, ("stuck", "false", "Not stuck")] if applied.get("stuck") == "false" else ticked


def _filter_menus(applied: dict[str, str]) -> list[FilterMenu]:
    """Build the menus of the filters. A value from the URL that a menu would not offer comes last."""

    def menu(name: str, title: str, options: dict[str, str]) -> FilterMenu:
        selected = applied.get(name, "")
        if selected and selected not in options:
            options = options | {selected: selected}
        return FilterMenu(name, title, selected, list(options.items()))

    definitions = active_definitions().known
    selected_type = applied.get("type", "")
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
        menu("cause", "Stuck because", {kind.value: wording.title for kind, wording in CAUSE_WORDINGS.items()}),
        menu("finding", "Finding", {kind: finding_title(kind) for kind in FINDINGS}),
    ]


def _exported_sagas(request: HttpRequest) -> Iterator[dict[str, Any]]:
    """Return every saga that fits the filters. A wrong filter is refused here, before the download begins."""
    page_request = page_request_of(request)
    saga_filter = page_filter(page_request)
    return _with_causes(every_saga(active_definitions(), page_request.actor, saga_filter), saga_filter.cause)


def _with_causes(all_sagas: Iterator[Saga], first: CauseFilter | None) -> Iterator[dict[str, Any]]:
    while chunk := list(islice(all_sagas, _SAGAS_PER_LOOKUP)):
        causes = causes_of(chunk, first)
        yield from (_exported_saga(saga, causes[saga.pk]) for saga in chunk)


def _exported_saga(saga: Saga, causes: Sequence[StepCause]) -> dict[str, Any]:
    return stored_saga_object(active_definitions(), saga) | {
        "at_steps": split_names(saga.at_steps),
        "started_at": iso(saga.started_at),
        "progress_at": iso(saga.progress_at),
        "cause": CauseObject.from_cause(causes[0]).model_dump(mode="json") if causes else None,
    }


def _csv_cells(saga: dict[str, Any]) -> list[object]:
    flattened = saga | {
        "at_steps": " ".join(saga["at_steps"]),
        "findings": " ".join(saga["findings"]),
        "stuck": "true" if saga["stuck"] else "false",
        "cause": saga["cause"]["kind"] if saga["cause"] else "",
        "run": saga.get("run"),
        "items": "; ".join(
            f"{step}: {_tally(items.values())}" for step, items in saga.get("items", {}).items() if items
        ),
    }
    return [flattened[column] for column in _CSV_COLUMNS]


def _tally(statuses: Iterable[str]) -> str:
    """Count statuses, as in `2 completed, 1 executing`."""
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).items())


def _row_html(saga: Saga, causes: Sequence[StepCause]) -> str:
    """Render one row of the list. A template takes five times as long, and the page may change every second."""
    is_open = saga.state in OPEN_STATES
    current_steps = split_names(saga.at_steps)
    url = escape(url_of_saga(saga))
    saga_id = escape(visible(saga.external_id))
    shares, progress = _steps_of(saga, (saga.version, active_definitions().version))
    step_names = escape(", ".join(f"{step} ({shares[step]})" if step in shares else step for step in current_steps))
    waiting_for = time_html(saga.progress_at, "since") if is_open else ""
    return (
        f'<tr id="saga-{saga.pk}">'
        f'<td><div class="with-run"><a class="mono clamp" href="{url}" title="{saga_id}">{saga_id}</a>'
        f"{run_tag(saga.run)}</div></td>"
        f"<td>{escape(saga.type)}</td>"
        f"<td>{state_badge(saga)}</td>"
        f'<td class="flags">{_flags_html(saga, causes)}</td>'
        f'<td title="{step_names}">{step_names}</td>'
        f'<td class="roomy">{progress}</td>'
        f'<td class="number">{waiting_for}</td>'
        f'<td class="number muted">{time_html(saga.started_at)}</td>'
        "</tr>"
    )


def _flags_html(saga: Saga, causes: Sequence[StepCause]) -> str:
    """Render a badge for each reason why the saga needs a person."""
    flags = [badge("stuck", _stuck_label(causes[0].cause))] if causes else []
    if saga.dead_letters:
        label = "dead letter" if saga.dead_letters == 1 else f"{saga.dead_letters} dead letters"
        flags.append(badge("dead_letter", label))
    flags += [badge("finding", finding_title(kind).lower()) for kind in split_names(saga.findings)]
    return " ".join(flags)


def _stuck_label(cause: Cause) -> str:
    # A dead letter has a badge of its own.
    says_more = cause.kind not in (CauseKind.UNKNOWN, CauseKind.DEAD_LETTERED)
    return f"stuck: {wording_of(cause).title}" if says_more else "stuck"


@lru_cache(maxsize=256)
def _steps_of(saga: Saga, _versions: object) -> tuple[dict[str, str], str]:
    """Return how many items each awaited step has left, and the saga's progress bar.

    `_versions` keeps them cached until the saga or a definition changes, since judging many items takes a while.
    """
    definition, _, verdict = judge_stored(active_definitions(), saga, NO_OUTAGES)
    if verdict is None:
        return {}, _progress_html([])
    shape = verdict.shape
    awaited_steps = shape.at if saga.state in OPEN_STATES else ()
    shares = {}
    for step in awaited_steps:
        if items := (verdict.items or {}).get(step):
            left = len(verdict.awaited_items(step, undoing=step in shape.owed))
            shares[step] = f"{left:,} of {len(items):,} left"
    labels = []
    for step, status in shape.steps.items():
        if shape.standings[step].compensation_failed:
            labels.append("compensation_failed")
        elif status == StepStatus.FAILED and step in awaited_steps and definition.steps[step].retriable:
            labels.append(Forward.NEXT_TRY)
        elif status == StepStatus.EXECUTING and saga.state not in OPEN_STATES:
            labels.append(Forward.NO_ANSWER)
        elif status == StepStatus.PENDING:
            labels.append(Forward.WAITING if step in awaited_steps else Forward.NOT_REACHED)
        else:
            labels.append(status)
    return shares, _progress_html(labels)


def _progress_html(labels: list[str]) -> str:
    """Render a bar with a segment for each step, in the colour of its status."""
    segments = "".join(f'<i class="{badge_style(label).tone}"></i>' for label in labels[:_MAX_PROGRESS_SEGMENTS])
    summary = _tally(labels).replace("_", " ")
    return f'<span class="progress" role="img" aria-label="Steps: {summary}" title="{summary}">{segments}</span>'
