"""`/audit`."""

from typing import Any, Literal

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.http.response import HttpResponseBase
from ninja import Field, Query, Router, Schema

from saga_monitor.services.audit import AuditFilter, audit_entry_object
from saga_monitor.store.paging import page
from saga_monitor.web.api.schemas import Paging
from saga_monitor.web.rendering.exports import export_audit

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


class AuditQuery(Schema):
    actor: str = ""
    action: str = ""
    target: str = Field("", description="Such as `dead-letters/7`, or a saga's id.")
    since: str = Field("", description="An ISO 8601 time.")
    until: str = ""


@router.get("/audit", response=ActionList, operation_id="list_audit")
def audit(request: HttpRequest, query: Query[AuditQuery], paging: Query[Paging]) -> HttpResponse:
    """What operators did, the newest first."""
    found = page(AuditFilter(**query.dict()).rows(), paging.limit, paging.cursor)
    return JsonResponse({"items": [audit_entry_object(action) for action in found.items], "next": found.next})


@router.get("/audit/export", operation_id="export_audit")
def export(
    request: HttpRequest, query: Query[AuditQuery], format: Literal["csv", "jsonl"] = "jsonl"
) -> HttpResponseBase:
    """All that the filters leave, as JSON Lines or CSV."""
    return export_audit(request, AuditFilter(**query.dict()), format)
