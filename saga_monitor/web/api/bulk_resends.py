"""The routes that re-send, for many stuck sagas at once, the records on which they wait."""

from django.http import HttpRequest, HttpResponse
from ninja import Field, Query, Router

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE, BulkKind
from saga_monitor.services.bulk_actions import control
from saga_monitor.services.bulk_actions.pace import pace_of
from saga_monitor.services.bulk_actions.resend_plan import preview_bulk_resend
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.paging import page
from saga_monitor.web.api.bulk_actions import Resumption
from saga_monitor.web.api.idempotency import IDEMPOTENCY_KEY_HEADER, respond_once
from saga_monitor.web.api.inputs import Paging
from saga_monitor.web.api.saga_sets import SelectedSagasBody
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.bulk_actions import (
    BulkDetail,
    BulkList,
    BulkObject,
    BulkSaga,
    BulkSagaList,
    ResendPlanObject,
)

router = Router(tags=["re-sends"])

_KIND = BulkKind.RESEND


class NewBulkResend(SelectedSagasBody):
    rate: float | None = Field(None, description=f"Records a second. Default: {DEFAULT_RATE:g}.")
    canary: int | None = Field(None, description=f"How many must recover first. Default: {DEFAULT_CANARY}.")
    reason: str = ""


@router.post(
    "/bulk-resends", response={202: BulkObject}, operation_id="start_bulk_resend", openapi_extra=IDEMPOTENCY_KEY_HEADER
)
def start_bulk_resend(request: HttpRequest, body: NewBulkResend) -> HttpResponse:
    """Send a canary and, once it has recovered, the other records at `rate` a second. Unsafe sagas are skipped."""
    rate = DEFAULT_RATE if body.rate is None else body.rate
    canary = DEFAULT_CANARY if body.canary is None else body.canary

    def start() -> BulkObject:
        definitions = active_definitions(fresh=True)
        selection = body.selection(definitions)
        bulk = control.start_bulk_resend(definitions, actor_of(request), selection, rate, canary, body.reason)
        return BulkObject.from_bulk(bulk)

    return respond_once(request, start, status=202)


@router.post("/bulk-resends/preview", response=ResendPlanObject, operation_id="preview_bulk_resend")
def get_bulk_resend_preview(request: HttpRequest, body: NewBulkResend) -> ResendPlanObject:
    """Show what the same request to `/bulk-resends` would send and skip."""
    definitions = active_definitions(fresh=True)
    plan = preview_bulk_resend(definitions, actor_of(request), body.selection(definitions))
    return ResendPlanObject.from_resend_plan(plan)


@router.get("/bulk-resends", response=BulkList, operation_id="list_bulk_resends")
def list_bulk_resends(request: HttpRequest, paging: Query[Paging]) -> BulkList:
    """List the bulk re-sends, newest first."""
    bulks = page(control.bulks_of(_KIND), paging.limit, paging.cursor)
    return BulkList(items=[BulkObject.from_bulk(bulk) for bulk in bulks.items], next=bulks.next)


@router.get("/bulk-resends/{int:id}", response=BulkDetail, operation_id="get_bulk_resend")
def get_bulk_resend(request: HttpRequest, id: int) -> BulkDetail:
    """Show how far a bulk re-send has come, and the errors of the steps that failed."""
    bulk = control.find_bulk(id, _KIND)
    definitions = active_definitions()
    return BulkDetail.with_errors(bulk, control.step_errors(definitions, bulk), pace_of(definitions, bulk))


@router.get("/bulk-resends/{int:id}/sagas", response=BulkSagaList, operation_id="list_bulk_resend_sagas")
def list_bulk_resend_sagas(request: HttpRequest, id: int, paging: Query[Paging], outcome: str = "") -> BulkSagaList:
    """List a bulk re-send's records in the order of sending with what came of each, and then the sagas it left out."""
    items = control.items_of(control.find_bulk(id, _KIND), outcome)
    found = page(items, paging.limit, paging.cursor, newest_first=False)
    return BulkSagaList(items=[BulkSaga.from_item(item) for item in found.items], next=found.next)


@router.post("/bulk-resends/{int:id}/pause", response=BulkObject, operation_id="pause_bulk_resend")
def pause_bulk_resend(request: HttpRequest, id: int) -> BulkObject:
    """Stop sending until the bulk re-send is resumed."""
    return BulkObject.from_bulk(control.pause_bulk(actor_of(request), id, _KIND))


@router.post(
    "/bulk-resends/{int:id}/resume",
    response=BulkObject,
    operation_id="resume_bulk_resend",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def resume_bulk_resend(request: HttpRequest, id: int, body: Resumption = Resumption()) -> HttpResponse:  # noqa: B008
    """Go on sending. A bulk re-send that halted begins with a canary again."""
    actor = actor_of(request)
    return respond_once(request, lambda: BulkObject.from_bulk(control.resume_bulk(actor, id, body.rate, _KIND)))


@router.post("/bulk-resends/{int:id}/cancel", response=BulkObject, operation_id="cancel_bulk_resend")
def cancel_bulk_resend(request: HttpRequest, id: int) -> BulkObject:
    """End a bulk re-send without sending its remaining records."""
    return BulkObject.from_bulk(control.cancel_bulk(actor_of(request), id, _KIND))
