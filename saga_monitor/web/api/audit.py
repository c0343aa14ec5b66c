"""`/audit`."""

from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Query, Router, Schema

from saga_monitor.domain.times import iso
from saga_monitor.store.models import Action
from saga_monitor.store.paging import page
from saga_monitor.web.api.shapes import Paging

router = Router(tags=["audit"])


class ActionObject(Schema):
    id: str
    actor: str
    action: str
    target: str
    reason: str
    time: str
    details: dict[str, Any]


class ActionList(Schema):
    items: list[ActionObject]
    next: str | None


@router.get("/audit", response=ActionList, operation_id="list_audit")
def audit(request: HttpRequest, query: Query[Paging]) -> HttpResponse:
    """What operators did, the newest first."""
    found = page(Action.objects.all(), query.limit, query.cursor)
    return JsonResponse({"items": [action_object(action) for action in found.items], "next": found.next})


def action_object(action: Action) -> dict[str, Any]:
    return {
        "id": str(action.uid),
        "actor": action.actor,
        "action": action.action,
        "target": action.target,
        "reason": action.reason,
        "time": iso(action.time),
        "details": action.details,
    }
