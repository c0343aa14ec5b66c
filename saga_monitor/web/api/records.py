"""`/unreadable` and `/unmatched`."""

from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import Field, Query, Router, Schema

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.monitoring.unassigned_records import unassigned_records
from saga_monitor.web.api.schemas import Paging, RecordObject, record_object
from saga_monitor.web.auth.identity import actor_of

router = Router(tags=["records"])


class LooseObject(RecordObject):
    """A viewer gets no key, value or headers. An operator gets the first 16 kB of the value."""

    reason: str
    size: int = Field(description="Of the whole value, in bytes.")


class LooseList(Schema):
    items: list[LooseObject]
    next: str | None


class LooseQuery(Paging):
    reveal: bool = Field(False, description="Show what `redact` may cover. For operators, and audited.")


@router.get("/unreadable", response=LooseList, operation_id="list_unreadable")
def unreadable(request: HttpRequest, query: Query[LooseQuery]) -> HttpResponse:
    """The records that were set aside, the newest first."""
    return _listed(request, "unreadable", query)


@router.get("/unmatched", response=LooseList, operation_id="list_unmatched")
def unmatched(request: HttpRequest, query: Query[LooseQuery]) -> HttpResponse:
    """The records that no definition matches, the newest first."""
    return _listed(request, "unmatched", query)


def _listed(request: HttpRequest, outcome: str, query: LooseQuery) -> HttpResponse:
    found, cursor = unassigned_records(
        active_definitions(), actor_of(request), outcome, query.limit, query.cursor, reveal=query.reveal
    )
    items = [record_object(each.record) | {"reason": each.reason, "size": each.size} for each in found]
    return JsonResponse({"items": items, "next": cursor})
