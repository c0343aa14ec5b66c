"""The routes that list and export the audit log."""

from django.http import HttpRequest
from django.http.response import HttpResponseBase
from ninja import Field, Query, Router, Schema

from saga_monitor.services.audit import AuditFilter
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.paging import page
from saga_monitor.web.api.inputs import ExportFormat, Paging
from saga_monitor.web.rendering.exports import export_audit
from saga_monitor.web.schemas.audit import AuditEntryList, AuditEntryObject

router = Router(tags=["audit"])


class AuditQuery(Schema):
    actor: str = ""
    action: str = ""
    target: str = Field("", description="A target such as `dead-letters/7`, or a saga's id.")
    since: str = Field("", description="An ISO 8601 time.")
    until: str = ""
    part_of: str = Field("", description="The id of an action on many sagas. It gives that action's entry for each.")


@router.get("/audit", response=AuditEntryList, operation_id="list_audit")
def list_audit_entries(request: HttpRequest, query: Query[AuditQuery], paging: Query[Paging]) -> AuditEntryList:
    """List what operators did, newest first, with what came of each send."""
    entries = page(AuditFilter(**query.dict()).rows(), paging.limit, paging.cursor)
    return AuditEntryList(items=AuditEntryObject.from_entries(active_definitions(), entries.items), next=entries.next)


@router.get("/audit/export", operation_id="export_audit")
def export_audit_entries(
    request: HttpRequest, query: Query[AuditQuery], format: ExportFormat = "jsonl"
) -> HttpResponseBase:
    """Download every audit entry that matches the filters, as JSON Lines or CSV."""
    return export_audit(request, AuditFilter(**query.dict()), format)
