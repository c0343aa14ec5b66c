"""Retrying, editing and resolving one dead letter."""

import base64
from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Router

from saga_monitor.domain.roles import Role
from saga_monitor.services.dead_letters.edit import Edit, edit_and_retry, preview_edit
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import find_letter, letter_object
from saga_monitor.services.dead_letters.resolve import resolve_letter
from saga_monitor.services.dead_letters.retry import retry_letter
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.store.models import AuditEntry
from saga_monitor.web.api.idempotency import KEYED, answer_once
from saga_monitor.web.api.letters import LetterObject
from saga_monitor.web.api.previews import PreviewObject, preview_object
from saga_monitor.web.api.schemas import Request
from saga_monitor.web.auth.identity import actor_of

router = Router(tags=["dead letters"])


class AcceptedRetry(LetterObject):
    action_id: str = Field(description="The retry carries it in the header `saga-monitor-action`.")


class EditPreview(PreviewObject):
    diff: list[str] = Field(description="The lines of a unified diff.")


class Retry(Request):
    force: bool = False
    reason: str = ""


class Bytes(Request):
    base64: str


class EditedRetry(Retry):
    value: str | Bytes | None = Field(None, description="A hidden field that is left as shown keeps its real value.")
    topic: str = Field("", description="Another of the definition's topics.")
    preview: bool = Field(False, description="Answer with the diff, and send nothing.")

    def edit(self) -> Edit:
        if not isinstance(self.value, Bytes):
            return Edit(self.value, self.topic)
        try:
            return Edit(base64.b64decode(self.value.base64, validate=True), self.topic)
        except ValueError:
            raise InvalidError("value: is not valid base64.") from None


class LetterResolution(Request):
    reason: str
    close_saga: bool = False


@router.post(
    "/dead-letters/{int:id}/retry", response={202: AcceptedRetry}, operation_id="retry_dead_letter", openapi_extra=KEYED
)
def retry(request: HttpRequest, id: int, body: Retry = Retry()) -> HttpResponse:  # noqa: B008
    """Send the original again. An unsafe retry takes `force` and a `reason`."""
    actor = actor_of(request)
    return answer_once(
        request, lambda: _accepted(id, retry_letter(actor, id, force=body.force, reason=body.reason)), 202
    )


@router.post(
    "/dead-letters/{int:id}/edit",
    response={200: EditPreview, 202: AcceptedRetry},
    operation_id="edit_and_retry_dead_letter",
    openapi_extra=KEYED,
)
def edit(request: HttpRequest, id: int, body: EditedRetry) -> HttpResponse:
    """Retry with another value, or to another topic. For admins, with a `reason`. The letter keeps its original."""
    actor = actor_of(request)
    actor.require(Role.ADMIN)
    view = LetterView(active_definitions(), actor, find_letter(id))
    if body.preview:
        preview, diff = preview_edit(actor, view, body.edit())
        return JsonResponse(preview_object(preview) | {"diff": diff})
    return answer_once(
        request, lambda: _accepted(id, edit_and_retry(actor, view, body.edit(), body.reason, force=body.force)), 202
    )


@router.post(
    "/dead-letters/{int:id}/resolve", response=LetterObject, operation_id="resolve_dead_letter", openapi_extra=KEYED
)
def resolve(request: HttpRequest, id: int, body: LetterResolution) -> HttpResponse:
    """Close a letter by hand, and its saga too with `close_saga`."""

    def act() -> dict[str, Any]:
        resolve_letter(actor_of(request), id, body.reason, close_saga=body.close_saga)
        return letter_object(find_letter(id))

    return answer_once(request, act)


def _accepted(letter_id: int, action: AuditEntry) -> dict[str, Any]:
    return letter_object(find_letter(letter_id)) | {"action_id": str(action.uid)}
