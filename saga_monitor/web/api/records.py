"""The routes that list the records that belong to no saga."""

from django.http import HttpRequest
from ninja import Field, Query, Router

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.monitoring.unassigned_records import unassigned_records
from saga_monitor.web.api.inputs import Paging
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.records import UnassignedRecordList, UnassignedRecordObject

router = Router(tags=["records"])


class UnassignedRecordQuery(Paging):
    reveal: bool = Field(False, description="Show what `redact` may cover. It is for operators, and is audited.")


@router.get("/unreadable", response=UnassignedRecordList, operation_id="list_unreadable")
def list_unreadable(request: HttpRequest, query: Query[UnassignedRecordQuery]) -> UnassignedRecordList:
    """List the records that could not be read, newest first."""
    return _list_unassigned(request, "unreadable", query)


@router.get("/unmatched", response=UnassignedRecordList, operation_id="list_unmatched")
def list_unmatched(request: HttpRequest, query: Query[UnassignedRecordQuery]) -> UnassignedRecordList:
    """List the records that no definition matches, newest first."""
    return _list_unassigned(request, "unmatched", query)


def _list_unassigned(request: HttpRequest, outcome: str, query: UnassignedRecordQuery) -> UnassignedRecordList:
    records, next_cursor = unassigned_records(
        active_definitions(), actor_of(request), outcome, query.limit, query.cursor, reveal=query.reveal
    )
    items = [UnassignedRecordObject.from_unassigned(record) for record in records]
    return UnassignedRecordList(items=items, next=next_cursor)
