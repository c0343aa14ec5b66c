"""`/dead-letters`."""

from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Query, Router, Schema

from saga_monitor.domain.letters import STATUSES
from saga_monitor.services.errors import InvalidError, NotFoundError
from saga_monitor.services.resolving import resolve_letter
from saga_monitor.services.retrying import retry_letter
from saga_monitor.store.models import DeadLetter
from saga_monitor.store.paging import page
from saga_monitor.web.api.shapes import Paging, Request
from saga_monitor.web.identity import actor_of

router = Router(tags=["dead letters"])


class SagaName(Schema):
    type: str
    id: str


class LetterObject(Schema):
    id: int
    status: str
    saga: SagaName | None
    step: str | None
    original_topic: str | None
    error: str
    attempts: int = Field(description="How often it was dead-lettered.")
    send_problem: str | None = Field(description="Why its last retry was not sent.")


class AcceptedRetry(LetterObject):
    action_id: str = Field(description="The retry carries it in the header `saga-monitor-action`.")


class LetterList(Schema):
    items: list[LetterObject]
    next: str | None


class LetterQuery(Paging):
    status: str = ""
    type: str = ""


class Retry(Request):
    force: bool = False
    reason: str = ""


class LetterResolution(Request):
    reason: str
    close_saga: bool = False


@router.get("/dead-letters", response=LetterList, operation_id="list_dead_letters")
def letters(request: HttpRequest, query: Query[LetterQuery]) -> HttpResponse:
    """Dead letters, the newest first."""
    if query.status and query.status not in STATUSES:
        raise InvalidError(f"status: must be one of {', '.join(STATUSES)}.")
    wanted = {column: value for column, value in (("status", query.status), ("saga_type", query.type)) if value}
    found = page(DeadLetter.objects.filter(**wanted), query.limit, query.cursor)
    return JsonResponse({"items": [letter_object(letter) for letter in found.items], "next": found.next})


@router.get("/dead-letters/{int:id}", response=LetterObject, operation_id="get_dead_letter")
def letter(request: HttpRequest, id: int) -> HttpResponse:
    return JsonResponse(_found(id))


@router.post("/dead-letters/{int:id}/retry", response={202: AcceptedRetry}, operation_id="retry_dead_letter")
def retry(request: HttpRequest, id: int, body: Retry = Retry()) -> HttpResponse:  # noqa: B008
    """Send the original again. An unsafe retry takes `force` and a `reason`."""
    action = retry_letter(actor_of(request), id, force=body.force, reason=body.reason)
    return JsonResponse(_found(id) | {"action_id": str(action.uid)}, status=202)


@router.post("/dead-letters/{int:id}/resolve", response=LetterObject, operation_id="resolve_dead_letter")
def resolve(request: HttpRequest, id: int, body: LetterResolution) -> HttpResponse:
    """Close a letter by hand, and its saga too with `close_saga`."""
    resolve_letter(actor_of(request), id, body.reason, close_saga=body.close_saga)
    return JsonResponse(_found(id))


def letter_object(letter: DeadLetter) -> dict[str, Any]:
    return {
        "id": letter.pk,
        "status": letter.status,
        "saga": {"type": letter.saga_type, "id": letter.saga_external_id} if letter.saga_id else None,
        "step": letter.step or None,
        "original_topic": letter.original_topic,
        "error": letter.error,
        "attempts": letter.attempts,
        "send_problem": letter.send_problem or None,
    }


def _found(letter_id: int) -> dict[str, Any]:
    found = DeadLetter.objects.filter(pk=letter_id).first()
    if found is None:
        raise NotFoundError(f"There is no dead letter {letter_id}.")
    return letter_object(found)
