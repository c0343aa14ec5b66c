"""`/resends`: for a stuck saga with no dead letter."""

from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Router, Schema

from saga_monitor.domain.times import iso
from saga_monitor.services.dead_letters.resend import WARNING, preview_resend, resend, resends_of
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.queries import find_saga
from saga_monitor.store.models import OutboxMessage
from saga_monitor.web.api.idempotency import KEYED, answer_once
from saga_monitor.web.api.letter_actions import Retry
from saga_monitor.web.api.previews import PreviewObject, preview_object
from saga_monitor.web.auth.identity import actor_of

router = Router(tags=["re-sends"])


class NewResend(Retry):
    type: str
    id: str = Field(description="The saga's.")
    step: str = Field("", description="By default, the one that it waits for first.")


class ResendObject(Schema):
    action_id: str
    actor: str
    time: str
    step: str
    topic: str
    outcome: str = Field(description="`retrying`, `recovered`, `failed_again`, `unconfirmed` or `not_sent`.")
    problem: str | None


class ResendList(Schema):
    items: list[ResendObject]
    next: None


class ResendPreview(PreviewObject):
    step: str | None
    warning: str


@router.get("/resends/preview", response=ResendPreview, operation_id="preview_resend")
def preview(request: HttpRequest, type: str, id: str, step: str = "") -> HttpResponse:
    """The record that a stuck saga is waiting on."""
    step, found = preview_resend(active_definitions(), actor_of(request), find_saga(type, id), step)
    return JsonResponse(preview_object(found) | {"step": step or None, "warning": WARNING})


@router.post("/resends", response={202: ResendObject}, operation_id="resend", openapi_extra=KEYED)
def start(request: HttpRequest, body: NewResend) -> HttpResponse:
    """Send that record again. Its service may have handled it already."""

    def act() -> dict[str, Any]:
        action = resend(
            actor_of(request), find_saga(body.type, body.id), body.step, force=body.force, reason=body.reason
        )
        return _object(action.message, "retrying")

    return answer_once(request, act, 202)


@router.get("/resends", response=ResendList, operation_id="list_resends")
def resends(request: HttpRequest, type: str, id: str) -> HttpResponse:
    """One saga's re-sends, oldest first, with what came of each."""
    return JsonResponse(
        {"items": [_object(*each) for each in resends_of(active_definitions(), find_saga(type, id))], "next": None}
    )


def _object(send: OutboxMessage, outcome: str) -> dict[str, Any]:
    return {
        "action_id": str(send.action.uid),
        "actor": send.action.actor,
        "time": iso(send.requested_at),
        "step": send.step,
        "topic": send.topic,
        "outcome": outcome,
        "problem": send.problem or None,
    }
