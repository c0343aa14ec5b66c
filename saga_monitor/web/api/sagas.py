"""`/sagas`."""

from typing import Any, Literal

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Query, Router, Schema

from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.shape import STATES
from saga_monitor.domain.times import iso
from saga_monitor.services.dead_letters.resolve import resolve_saga
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.sagas.queries import SagaFilter, find_saga, list_sagas, stored_saga_object
from saga_monitor.services.sagas.timeline import TimelineEvent, timeline
from saga_monitor.web.api.schemas import Paging, RecordObject, Request, record_object
from saga_monitor.web.auth.identity import actor_of

router = Router(tags=["sagas"])

_ALL_EVENTS = 2**31


class SagaObject(Schema):
    type: str
    id: str
    state: Literal["started", "pending", "compensating", "completed", "failed", "resolved"]
    stuck: bool
    steps: dict[str, str]
    dead_letters: int = Field(description="Its letters that are not closed.")
    findings: list[str]


class SagaList(Schema):
    items: list[SagaObject]
    next: str | None


class SignalObject(Schema):
    step: str | None
    signal: str


class EventObject(RecordObject):
    time: str
    step: str | None
    signal: str | None = Field(description="A step's or the saga's signal, `also` or `dead_letter`.")
    signals: list[SignalObject] = Field(description="All of them, where one record is several.")
    error: str | None
    decoded: str | None = Field(description="A value in a binary format, as JSON text.")


class SagaDetail(SagaObject):
    started_at: str
    last_progress_at: str
    events: list[EventObject]
    next: str | None = Field(description="With `limit`: the cursor of the following events.")


class SagaQuery(Paging):
    type: str = ""
    state: str = Field("", description="One state, or several with commas between them.")
    stuck: Literal["true", "false", "True", "False", "1", "0", ""] = ""
    q: str = Field("", description="An id, or the value of a `search` field.")
    step: str = Field("", description="A step that the saga waits for, or failed at.")
    finding: str = ""


class EventQuery(Schema):
    limit: int | None = Field(None, ge=1, le=500, description="Of events. Without it, all are given.")
    cursor: str | None = None
    reveal: bool = Field(False, description="Show the fields under `redact`. For operators, and audited.")


class Resolution(Request):
    reason: str


@router.get("/sagas", response=SagaList, operation_id="list_sagas")
def sagas(request: HttpRequest, query: Query[SagaQuery]) -> HttpResponse:
    """Sagas, the newest first."""
    states = tuple(filter(None, query.state.split(",")))
    if not set(states) <= set(STATES):
        raise InvalidError(f"state: must be one of {', '.join(STATES)}.")
    if query.finding and query.finding not in FINDINGS:
        raise InvalidError(f"finding: must be one of {', '.join(FINDINGS)}.")
    stuck = query.stuck.lower() in ("true", "1") if query.stuck else None
    wanted = SagaFilter(query.type, states, stuck, query.q, step=query.step, finding=query.finding)
    found = list_sagas(active_definitions(), actor_of(request), wanted, query.limit, query.cursor)
    return JsonResponse(
        {"items": [stored_saga_object(active_definitions(), saga) for saga in found.items], "next": found.next}
    )


@router.post("/sagas/{type}/{saga_id:id}/resolve", response=SagaObject, operation_id="resolve_saga")
def resolve(request: HttpRequest, type: str, id: str, body: Resolution) -> HttpResponse:
    """Close a saga, and its letters, by hand. It stays `resolved`, and later records still show."""
    resolve_saga(actor_of(request), type, id, body.reason)
    return JsonResponse(stored_saga_object(active_definitions(), find_saga(type, id)))


@router.get("/sagas/{type}/{saga_id:id}/resolve", include_in_schema=False)
def saga_named_like_a_route(request: HttpRequest, type: str, id: str, query: Query[EventQuery]) -> HttpResponse:
    """The server decodes %2F before routing, so an id that ends in `/resolve` arrives here."""
    return saga(request, type, f"{id}/resolve", query)


@router.get("/sagas/{type}/{saga_id:id}", response=SagaDetail, operation_id="get_saga")
def saga(request: HttpRequest, type: str, id: str, query: Query[EventQuery]) -> HttpResponse:
    """One saga with its events. Any text can be an id: send it percent-encoded."""
    found = find_saga(type, id)
    shown = timeline(
        active_definitions(), actor_of(request), found, query.limit or _ALL_EVENTS, query.cursor, reveal=query.reveal
    )
    times = {"started_at": iso(found.started_at), "last_progress_at": iso(found.progress_at)}
    events = {"events": [_event_object(event) for event in shown.events], "next": shown.next}
    return JsonResponse(stored_saga_object(active_definitions(), found) | times | events)


def _event_object(event: TimelineEvent) -> dict[str, Any]:
    step, signal = event.signals[0] if event.signals else (None, None)
    return record_object(event.record) | {
        "time": iso(event.time),
        "step": step,
        "signal": signal,
        "signals": [{"step": step, "signal": signal} for step, signal in event.signals],
        "error": event.error or None,
        "decoded": event.decoded,
    }
