"""`/bulk-retries` and `/bulk-resolves`."""

from typing import Annotated, Any, Literal

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Query, Router, Schema
from pydantic import BeforeValidator

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE
from saga_monitor.domain.times import iso
from saga_monitor.services.bulk_actions.control import (
    cancel_bulk,
    find_bulk,
    items_of,
    pause_bulk,
    resume_bulk,
    start_bulk,
)
from saga_monitor.services.bulk_actions.plan import plan_bulk
from saga_monitor.services.dead_letters.queries import Selection, letter_object
from saga_monitor.services.dead_letters.resolve import resolve_letters
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.models import BulkRetry
from saga_monitor.store.paging import page
from saga_monitor.web.api.idempotency import KEYED, answer_once
from saga_monitor.web.api.letters import LetterObject
from saga_monitor.web.api.previews import AudienceObject, audience_object
from saga_monitor.web.api.schemas import Paging, Request
from saga_monitor.web.auth.identity import actor_of

router = Router(tags=["bulk actions"])


def _as_number(given: object) -> object:
    return int(given) if isinstance(given, str) and given.isascii() and given.isdigit() else given


class Selected(Request):
    ids: list[Annotated[int, BeforeValidator(_as_number)]] | None = Field(None, description="Or their digits as text.")
    group: str | None = Field(None, description="In place of `ids`: that group's letters that are not closed.")

    def selection(self) -> Selection:
        return Selection(self.ids or (), self.group or "")


class NewBulk(Selected):
    rate: float | None = Field(None, description=f"Letters a second. Default: {DEFAULT_RATE:g}.")
    canary: int | None = Field(None, description=f"How many must recover first. Default: {DEFAULT_CANARY}.")
    reason: str = ""


class Resumption(Request):
    rate: float | None = None


class BulkResolution(Selected):
    reason: str
    close_saga: bool = False


class Resolved(Schema):
    resolved: int
    skipped: int = Field(description="Closed already, or being sent just now.")


class BulkObject(Schema):
    id: int
    status: Literal["running", "paused", "halted", "cancelled", "done"]
    note: str | None = Field(description="Why it halted, or holds back.")
    actor: str
    rate: float
    canary: int
    total: int
    waiting: int = Field(description="Not sent so far.")
    retrying: int = Field(description="Queued or sent, with no outcome yet.")
    recovered: int
    failed_again: int
    unconfirmed: int
    skipped: int
    skipped_because: dict[str, int]
    created_at: str
    finished_at: str | None


class BulkList(Schema):
    items: list[BulkObject]
    next: str | None


class BulkLetter(LetterObject):
    outcome: str
    skipped_because: str | None


class BulkLetterList(Schema):
    items: list[BulkLetter]
    next: str | None


class PlanObject(Schema):
    to_send: int
    skipped_because: dict[str, int]
    destinations: dict[str, int]
    subscribers: list[AudienceObject] = Field(description="For the events among them: who gets them again.")
    without_answer: int = Field(description="These end as `unconfirmed` at best.")


@router.post("/bulk-retries", response={202: BulkObject}, operation_id="start_bulk_retry", openapi_extra=KEYED)
def start(request: HttpRequest, body: NewBulk) -> HttpResponse:
    """Send a canary, and once that has recovered the rest, at `rate` a second. Unsafe letters are skipped."""
    rate = DEFAULT_RATE if body.rate is None else body.rate
    canary = DEFAULT_CANARY if body.canary is None else body.canary
    actor = actor_of(request)
    return answer_once(
        request,
        lambda: _object(start_bulk(active_definitions(fresh=True), actor, body.selection(), rate, canary, body.reason)),
        202,
    )


@router.post("/bulk-retries/preview", response=PlanObject, operation_id="preview_bulk_retry")
def preview(request: HttpRequest, body: NewBulk) -> HttpResponse:
    """What the same request to `/bulk-retries` would send."""
    plan = plan_bulk(active_definitions(fresh=True), body.selection())
    counts = {"to_send": len(plan.order), "skipped_because": plan.skipped_because, "without_answer": plan.unanswerable}
    subscribers = [audience_object(audience) for audience in plan.audiences]
    return JsonResponse(counts | {"destinations": plan.destinations, "subscribers": subscribers})


@router.get("/bulk-retries", response=BulkList, operation_id="list_bulk_retries")
def bulks(request: HttpRequest, paging: Query[Paging]) -> HttpResponse:
    found = page(BulkRetry.objects.all(), paging.limit, paging.cursor)
    return JsonResponse({"items": [_object(bulk) for bulk in found.items], "next": found.next})


@router.get("/bulk-retries/{int:id}", response=BulkObject, operation_id="get_bulk_retry")
def bulk(request: HttpRequest, id: int) -> HttpResponse:
    return JsonResponse(_object(find_bulk(id)))


@router.get("/bulk-retries/{int:id}/letters", response=BulkLetterList, operation_id="list_bulk_retry_letters")
def bulk_letters(request: HttpRequest, id: int, paging: Query[Paging], outcome: str = "") -> HttpResponse:
    """Its letters, in the order of sending, each with what came of it."""
    found = page(items_of(find_bulk(id), outcome), paging.limit, paging.cursor, newest_first=False)
    items = [
        letter_object(it.letter) | {"outcome": it.outcome, "skipped_because": it.skip_reason or None}
        for it in found.items
    ]
    return JsonResponse({"items": items, "next": found.next})


@router.post("/bulk-retries/{int:id}/pause", response=BulkObject, operation_id="pause_bulk_retry")
def pause(request: HttpRequest, id: int) -> HttpResponse:
    return JsonResponse(_object(pause_bulk(actor_of(request), id)))


@router.post(
    "/bulk-retries/{int:id}/resume", response=BulkObject, operation_id="resume_bulk_retry", openapi_extra=KEYED
)
def resume(request: HttpRequest, id: int, body: Resumption = Resumption()) -> HttpResponse:  # noqa: B008
    """One that halted begins with a canary again."""
    return answer_once(request, lambda: _object(resume_bulk(actor_of(request), id, body.rate)))


@router.post("/bulk-retries/{int:id}/cancel", response=BulkObject, operation_id="cancel_bulk_retry")
def cancel(request: HttpRequest, id: int) -> HttpResponse:
    return JsonResponse(_object(cancel_bulk(actor_of(request), id)))


@router.post("/bulk-resolves", response=Resolved, operation_id="resolve_dead_letters", openapi_extra=KEYED)
def resolve(request: HttpRequest, body: BulkResolution) -> HttpResponse:
    """Close many letters by hand, with one reason."""

    def act() -> dict[str, Any]:
        counts = resolve_letters(actor_of(request), body.selection(), body.reason, close_sagas=body.close_saga)
        return {"resolved": counts[0], "skipped": counts[1]}

    return answer_once(request, act)


def _object(bulk: BulkRetry) -> dict[str, Any]:
    as_stored = ("id", "status", "actor", "rate", "canary", "total", "waiting", "recovered", "failed_again")
    return {name: getattr(bulk, name) for name in (*as_stored, "unconfirmed", "skipped", "skipped_because")} | {
        "retrying": bulk.awaiting,
        "note": bulk.note or None,
        "created_at": iso(bulk.created_at),
        "finished_at": iso(bulk.finished_at) if bulk.finished_at else None,
    }
