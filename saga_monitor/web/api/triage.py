"""Claims, snoozes and comments on dead letters."""

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Router, Schema

from saga_monitor.config.durations import parse_duration
from saga_monitor.services.audit import audit_entry_object
from saga_monitor.services.dead_letters import triage
from saga_monitor.services.errors import InvalidError
from saga_monitor.web.api.audit import ActionObject
from saga_monitor.web.api.bulks import Selected
from saga_monitor.web.api.idempotency import KEYED, answer_once
from saga_monitor.web.api.schemas import Request
from saga_monitor.web.auth.identity import actor_of

router = Router(tags=["team work"])


class Claim(Selected):
    take_over: bool = Field(False, description="Also those that someone else has claimed.")


class Snooze(Selected):
    duration: str = Field("1h", description="Such as `30m` or `2d`.")


class Comment(Request):
    text: str


class Changed(Schema):
    changed: int


@router.post("/dead-letters/claim", response=Changed, operation_id="claim_dead_letters")
def claim(request: HttpRequest, body: Claim) -> HttpResponse:
    """Tell colleagues that you are on these letters. It stops none of their actions."""
    return JsonResponse({"changed": triage.claim(actor_of(request), body.selection(), take_over=body.take_over)})


@router.post("/dead-letters/unclaim", response=Changed, operation_id="unclaim_dead_letters")
def unclaim(request: HttpRequest, body: Selected) -> HttpResponse:
    return JsonResponse({"changed": triage.unclaim(actor_of(request), body.selection())})


@router.post("/dead-letters/snooze", response=Changed, operation_id="snooze_dead_letters")
def snooze(request: HttpRequest, body: Snooze) -> HttpResponse:
    """Keep letters out of the page's list for a while. They still count, and still alert."""
    try:
        span = parse_duration(body.duration)
    except ValueError as error:
        raise InvalidError(f"duration: {error}") from None
    return JsonResponse({"changed": triage.snooze(actor_of(request), body.selection(), span)})


@router.post("/dead-letters/wake", response=Changed, operation_id="wake_dead_letters")
def wake(request: HttpRequest, body: Selected) -> HttpResponse:
    return JsonResponse({"changed": triage.wake(actor_of(request), body.selection())})


@router.post(
    "/dead-letters/{int:id}/comments", response={201: ActionObject}, operation_id="comment", openapi_extra=KEYED
)
def comment(request: HttpRequest, id: int, body: Comment) -> HttpResponse:
    """It shows in the letter's `history`."""
    return answer_once(request, lambda: audit_entry_object(triage.comment(actor_of(request), id, body.text)), 201)
