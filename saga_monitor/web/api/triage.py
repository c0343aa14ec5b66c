"""The routes that claim, snooze and comment on dead letters."""

from django.http import HttpRequest, HttpResponse
from ninja import Field, Router

from saga_monitor.config.durations import parse_duration
from saga_monitor.services.dead_letters import triage
from saga_monitor.services.errors import InvalidError
from saga_monitor.web.api.idempotency import IDEMPOTENCY_KEY_HEADER, respond_once
from saga_monitor.web.api.inputs import RequestBody, Selected
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.audit import AuditEntryObject
from saga_monitor.web.schemas.dead_letters import Changed

router = Router(tags=["team work"])


class Claim(Selected):
    take_over: bool = Field(False, description="Also claim the letters that someone else has claimed.")


class Snooze(Selected):
    duration: str = Field("1h", description="A duration such as `30m` or `2d`.")


class Comment(RequestBody):
    text: str


@router.post("/dead-letters/claim", response=Changed, operation_id="claim_dead_letters")
def claim_dead_letters(request: HttpRequest, body: Claim) -> Changed:
    """Tell colleagues that you are working on these letters. It stops none of their actions."""
    return Changed(changed=triage.claim(actor_of(request), body.selection(), take_over=body.take_over))


@router.post("/dead-letters/unclaim", response=Changed, operation_id="unclaim_dead_letters")
def unclaim_dead_letters(request: HttpRequest, body: Selected) -> Changed:
    """Remove the claims on these letters."""
    return Changed(changed=triage.unclaim(actor_of(request), body.selection()))


@router.post("/dead-letters/snooze", response=Changed, operation_id="snooze_dead_letters")
def snooze_dead_letters(request: HttpRequest, body: Snooze) -> Changed:
    """Keep letters out of the page's list for a while. They still count, and still alert."""
    try:
        duration = parse_duration(body.duration)
    except ValueError as error:
        raise InvalidError(f"duration: {error}") from None
    return Changed(changed=triage.snooze(actor_of(request), body.selection(), duration))


@router.post("/dead-letters/wake", response=Changed, operation_id="wake_dead_letters")
def wake_dead_letters(request: HttpRequest, body: Selected) -> Changed:
    """Bring snoozed letters back into the page's list."""
    return Changed(changed=triage.wake(actor_of(request), body.selection()))


@router.post(
    "/dead-letters/{int:id}/comments",
    response={201: AuditEntryObject},
    operation_id="comment",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def comment(request: HttpRequest, id: int, body: Comment) -> HttpResponse:
    """Add a comment, which shows in the letter's `history`."""

    def add_comment() -> AuditEntryObject:
        return AuditEntryObject.from_entry(triage.comment(actor_of(request), id, body.text))

    return respond_once(request, add_comment, status=201)
