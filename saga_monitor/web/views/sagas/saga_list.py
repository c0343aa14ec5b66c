"""The list of sagas, the search box and the exports."""

from collections.abc import Iterator
from html import escape
from typing import Any

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.http.response import HttpResponseBase
from django.utils.safestring import SafeString

from saga_monitor.config.durations import parse_duration
from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.shape import OPEN_STATES, STATES
from saga_monitor.domain.times import Micros, iso, parse_instant
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.sagas.counts import NO_STEP
from saga_monitor.services.sagas.listing import browse, every_saga
from saga_monitor.services.sagas.queries import SagaFilter, judge_stored, stored_saga_object
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import Saga
from saga_monitor.web.live.page import PageRequest, live_page, on, page_request_of, refusing
from saga_monitor.web.rendering.badges import badge, look, time_html, visible
from saga_monitor.web.rendering.downloads import csv_download, jsonl_download
from saga_monitor.web.rendering.links import link, saga_url
from saga_monitor.web.views.sagas.sentences import finding_title

_PAGE = 50
_MOST_PIPS = 30
_FILTERS = ("q", "type", "state", "stuck", "step", "finding", "waiting", "since", "until")
_COLUMNS = ("type", "id", "state", "stuck", "at_steps", "dead_letters", "findings", "started_at", "progress_at")
_STATE_CHOICES = {",".join(OPEN_STATES): "in flight", "started,pending": "going forward"}
_WAITS = ("30s", "1m", "5m", "15m", "1h", "1d")


@live_page("sagas.html", on("sagas"))
def sagas(page_request: PageRequest) -> dict[str, Any]:
    wanted, definitions = _wanted(page_request), active_definitions().known
    listing = browse(active_definitions(), page_request.actor, wanted, _PAGE, page_request.get("cursor"))
    steps = {step: step for name, each in definitions.items() if wanted.type in ("", name) for step in each.steps}
    choices = {
        ("type", "Type"): {name: name for name in definitions},
        ("state", "State"): _STATE_CHOICES | {state: state for state in STATES},
        ("step", "Current step"): steps | {NO_STEP: "no step"},
        ("waiting", "Waiting at least"): {wait: wait for wait in _WAITS},
        ("finding", "Finding"): {kind: finding_title(kind) for kind in FINDINGS},
    }
    given = {name: page_request.get(name) for name in _FILTERS if page_request.get(name)}
    return {
        "listing": listing,
        "rows": SafeString("".join(map(_row, listing.page.items))),
        "filtered": bool(given),
        # What the address asks for stays a choice, even where the form would not offer it.
        "selects": [
            (
                name,
                title,
                page_request.get(name),
                ({given[name]: given[name]} if name in given.keys() - options else {}) | options,
            )
            for (name, title), options in choices.items()
        ],
        "since": iso(wanted.started_from) if wanted.started_from is not None else "",
        "until": iso(wanted.started_before) if wanted.started_before is not None else "",
        "csv_url": link("sagas-csv", **given),
        "jsonl_url": link("sagas-jsonl", **given),
    }


@refusing
def find(request: HttpRequest) -> HttpResponse:
    """Straight to the saga where only one fits."""
    page_request = page_request_of(request)
    for q in dict.fromkeys((page_request.get("q"), page_request.get("q").strip())):
        if found := browse(
            active_definitions(), page_request.actor, SagaFilter(q=q, id_prefix=True), 2, None
        ).page.items:
            break
    only = found[0] if q and len(found) == 1 else None
    return HttpResponseRedirect(saga_url(only.type, only.external_id) if only else link("sagas", q=q))


@refusing
def export_csv(request: HttpRequest) -> HttpResponseBase:
    def cells(saga: dict[str, Any]) -> list[object]:
        saga |= {name: " ".join(saga[name]) for name in ("at_steps", "findings")}
        saga["stuck"] = "true" if saga["stuck"] else "false"
        return [saga[name] for name in _COLUMNS]

    return csv_download(request, "sagas.csv", _COLUMNS, map(cells, _exported(page_request_of(request))))


@refusing
def export_jsonl(request: HttpRequest) -> HttpResponseBase:
    return jsonl_download(request, "sagas.jsonl", _exported(page_request_of(request)))


def _exported(page_request: PageRequest) -> Iterator[dict[str, Any]]:
    return (
        stored_saga_object(active_definitions(), saga)
        | {
            "at_steps": split_names(saga.at_steps),
            "started_at": iso(saga.started_at),
            "progress_at": iso(saga.progress_at),
        }
        for saga in every_saga(active_definitions(), page_request.actor, _wanted(page_request))
    )


def _wanted(page_request: PageRequest) -> SagaFilter:
    states = tuple(state for value in page_request.params.getlist("state") for state in value.split(",") if state)
    for name, values, allowed in (
        ("state", states, STATES),
        ("finding", [page_request.get("finding")], FINDINGS),
        ("stuck", [page_request.get("stuck")], ("true", "false")),
    ):
        if any(value and value not in allowed for value in values):
            raise InvalidError(f"The filter “{name}” must be one of {', '.join(allowed)}.")
    try:
        waiting = parse_duration(page_request.get("waiting")) if page_request.get("waiting") else None
    except ValueError as error:
        raise InvalidError(f"The filter “waiting” is wrong: {error}.") from None
    return SagaFilter(
        type=page_request.get("type"),
        states=states,
        stuck={"true": True, "false": False}.get(page_request.get("stuck")),
        q=page_request.get("q"),
        id_prefix=True,
        step=page_request.get("step"),
        finding=page_request.get("finding"),
        waiting_for=waiting,
        started_from=_instant(page_request, "since"),
        started_before=_instant(page_request, "until"),
    )


def _instant(page_request: PageRequest, name: str) -> Micros | None:
    if not (text := page_request.get(name)):
        return None
    instant = parse_instant(text)
    if instant is None or not 0 <= instant < 10**17:
        raise InvalidError(f"The filter “{name}” must be a time such as 2026-01-31T09:30:00Z.")
    return instant


def _row(saga: Saga) -> str:
    """Built here, since a template takes five times as long over a page of rows that changes every second."""
    _, _, verdict = judge_stored(active_definitions(), saga)
    steps = verdict.shape.steps if verdict else {}
    awaited = split_names(saga.at_steps) if saga.state in OPEN_STATES else []
    statuses = [
        status if status != "pending" else "waiting" if step in awaited else "not reached"
        for step, status in steps.items()
    ]
    pips = "".join(f'<i class="{look(status)[0]}"></i>' for status in statuses[:_MOST_PIPS])
    summary = ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
    flags = [badge("stuck")] if saga.stuck else []
    if saga.dead_letters:
        flags.append(badge("open", "dead letter" if saga.dead_letters == 1 else f"{saga.dead_letters} dead letters"))
    flags += [badge("finding", finding_title(kind).lower()) for kind in split_names(saga.findings)]
    saga_id, at = escape(visible(saga.external_id)), escape(", ".join(split_names(saga.at_steps)))
    waiting = time_html(saga.progress_at, "since") if saga.state in OPEN_STATES else ""
    return (
        f'<tr id="saga-{saga.pk}"><td class="mono"><a href="{escape(saga_url(saga.type, saga.external_id))}" '
        f'title="{saga_id}">{saga_id}</a></td><td>{escape(saga.type)}</td><td>{badge(saga.state)}</td>'
        f'<td class="flags">{" ".join(flags)}</td><td title="{at}">{at}</td>'
        f'<td class="roomy"><span class="progress" role="img" aria-label="Steps: {summary}" title="{summary}">{pips}'
        f'</span></td><td class="number">{waiting}</td><td class="number muted">{time_html(saga.started_at)}</td></tr>'
    )
