"""The routes that retry or resolve many dead letters at once."""

from django.http import HttpRequest, HttpResponse
from ninja import Field, Query, Router

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE, BulkKind
from saga_monitor.services.bulk_actions.control import (
    bulks_of,
    cancel_bulk,
    find_bulk,
    items_of,
    pause_bulk,
    resume_bulk,
    start_bulk,
    step_errors,
)
from saga_monitor.services.bulk_actions.pace import pace_of
from saga_monitor.services.bulk_actions.retry_plan import preview_bulk
from saga_monitor.services.dead_letters.resolve import preview_resolve, resolve_letters
from saga_monitor.services.dead_letters.warnings import resolution_warning
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.paging import page
from saga_monitor.web.api.idempotency import IDEMPOTENCY_KEY_HEADER, respond_once
from saga_monitor.web.api.inputs import Paging, RequestBody, Selected, WithOutcome
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.bulk_actions import (
    BulkDetail,
    BulkLetter,
    BulkLetterList,
    BulkList,
    BulkObject,
    PlanObject,
    Resolved,
    ResolvePreviewObject,
)

router = Router(tags=["bulk actions"])


class NewBulk(Selected):
    rate: float | None = Field(None, description=f"Letters a second. Default: {DEFAULT_RATE:g}.")
    canary: int | None = Field(None, description=f"How many must recover first. Default: {DEFAULT_CANARY}.")
    reason: str = ""


class Resumption(RequestBody):
    rate: float | None = None


class BulkResolution(Selected, WithOutcome):
    reason: str
    close_saga: bool = False


class PlannedResolution(BulkResolution):
    reason: str = ""


@router.post(
    "/bulk-retries", response={202: BulkObject}, operation_id="start_bulk_retry", openapi_extra=IDEMPOTENCY_KEY_HEADER
)
def start_bulk_retry(request: HttpRequest, body: NewBulk) -> HttpResponse:
    """Send a canary and, once it has recovered, the other letters at `rate` a second. Unsafe letters are skipped."""
    rate = DEFAULT_RATE if body.rate is None else body.rate
    canary = DEFAULT_CANARY if body.canary is None else body.canary

    def start() -> BulkObject:
        definitions = active_definitions(fresh=True)
        bulk = start_bulk(definitions, actor_of(request), body.selection(), rate, canary, body.reason)
        return BulkObject.from_bulk(bulk)

    return respond_once(request, start, status=202)


@router.post("/bulk-retries/preview", response=PlanObject, operation_id="preview_bulk_retry")
def preview_bulk_retry(request: HttpRequest, body: NewBulk) -> PlanObject:
    """Show what the same request to `/bulk-retries` would send."""
    return PlanObject.from_plan(preview_bulk(active_definitions(fresh=True), body.selection()))


@router.get("/bulk-retries", response=BulkList, operation_id="list_bulk_retries")
def list_bulk_retries(request: HttpRequest, paging: Query[Paging]) -> BulkList:
    """List the bulk retries, newest first."""
    bulks = page(bulks_of(BulkKind.RETRY), paging.limit, paging.cursor)
    return BulkList(items=[BulkObject.from_bulk(bulk) for bulk in bulks.items], next=bulks.next)


@router.get("/bulk-retries/{int:id}", response=BulkDetail, operation_id="get_bulk_retry")
def get_bulk_retry(request: HttpRequest, id: int) -> BulkDetail:
    """Show how far a bulk retry has come, and the errors of the steps that failed."""
    bulk = find_bulk(id)
    definitions = active_definitions()
    return BulkDetail.with_errors(bulk, step_errors(definitions, bulk), pace_of(definitions, bulk))


@router.get("/bulk-retries/{int:id}/letters", response=BulkLetterList, operation_id="list_bulk_retry_letters")
def list_bulk_retry_letters(request: HttpRequest, id: int, paging: Query[Paging], outcome: str = "") -> BulkLetterList:
    """List a bulk retry's letters in the order of sending, each with what came of it."""
    bulk_items = page(items_of(find_bulk(id), outcome), paging.limit, paging.cursor, newest_first=False)
    return BulkLetterList(items=[BulkLetter.from_item(item) for item in bulk_items.items], next=bulk_items.next)


@router.post("/bulk-retries/{int:id}/pause", response=BulkObject, operation_id="pause_bulk_retry")
def pause_bulk_retry(request: HttpRequest, id: int) -> BulkObject:
    """Stop sending until the bulk retry is resumed."""
    return BulkObject.from_bulk(pause_bulk(actor_of(request), id))


@router.post(
    "/bulk-retries/{int:id}/resume",
    response=BulkObject,
    operation_id="resume_bulk_retry",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def resume_bulk_retry(request: HttpRequest, id: int, body: Resumption = Resumption()) -> HttpResponse:  # noqa: B008
    """Go on sending. A bulk retry that halted begins with a canary again."""
    return respond_once(request, lambda: BulkObject.from_bulk(resume_bulk(actor_of(request), id, body.rate)))


@router.post("/bulk-retries/{int:id}/cancel", response=BulkObject, operation_id="cancel_bulk_retry")
def cancel_bulk_retry(request: HttpRequest, id: int) -> BulkObject:
    """End a bulk retry without sending its remaining letters."""
    return BulkObject.from_bulk(cancel_bulk(actor_of(request), id))


@router.post(
    "/bulk-resolves", response=Resolved, operation_id="resolve_dead_letters", openapi_extra=IDEMPOTENCY_KEY_HEADER
)
def resolve_dead_letters(request: HttpRequest, body: BulkResolution) -> HttpResponse:
    """Close many letters by hand, with one reason."""

    def resolve() -> Resolved:
        selection = body.selection()
        letter_ids = selection.letter_ids()
        resolved, skipped = resolve_letters(
            actor_of(request), selection, body.reason, close_sagas=body.close_saga, outcome=body.outcome
        )
        warning = resolution_warning(active_definitions(), letter_ids)
        return Resolved(resolved=resolved, skipped=skipped, warning=warning or None)

    # It takes a transaction for each chunk of letters, and running it again skips those that are closed.
    return respond_once(request, resolve, atomic=False)


@router.post("/bulk-resolves/preview", response=ResolvePreviewObject, operation_id="preview_resolve")
def preview_resolve_dead_letters(request: HttpRequest, body: PlannedResolution) -> ResolvePreviewObject:
    """Show what the same request to `/bulk-resolves` would close. It needs no `reason`."""
    return ResolvePreviewObject.from_preview(preview_resolve(active_definitions(), body.selection()))
