"""The routes that list sagas, show one, and resolve or reopen one."""

from django.http import HttpRequest
from ninja import Field, Query, Router

from saga_monitor.domain.times import iso
from saga_monitor.services.dead_letters import reopen, resolve
from saga_monitor.services.dead_letters.clock_warnings import clock_warnings
from saga_monitor.services.dead_letters.warnings import saga_resolution_warning
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas import queries
from saga_monitor.services.sagas.causes import causes_of
from saga_monitor.services.sagas.particulars import particulars_of
from saga_monitor.services.sagas.queries import find_saga
from saga_monitor.services.sagas.timeline import timeline
from saga_monitor.web.api.inputs import MAX_PAGE_SIZE, Paging, RequestBody, RunQuery, SagaFilterQuery, WithOutcome
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.sagas import (
    CauseObject,
    EventObject,
    ListedSaga,
    ResolvedSaga,
    SagaDetail,
    SagaList,
    SagaObject,
)

router = Router(tags=["sagas"])

# A page size that no saga reaches, for a request that sets no limit.
_ALL_EVENTS = 2**31


class EventQuery(RunQuery):
    limit: int | None = Field(
        None, ge=1, le=MAX_PAGE_SIZE, description="How many events to give. By default all, up to about 8 MB."
    )
    cursor: str | None = None
    reveal: bool = Field(False, description="Show the fields under `redact`. It is for operators, and is audited.")


class Resolution(WithOutcome):
    reason: str


class Reopening(RequestBody):
    reason: str


@router.get("/sagas", response=SagaList, operation_id="list_sagas")
def list_sagas(request: HttpRequest, query: Query[SagaFilterQuery], paging: Query[Paging]) -> SagaList:
    """List sagas, by default the newest first. `field.NAME=VALUE` filters by a `search` or `dimensions` field."""
    saga_filter = query.saga_filter(request)
    definitions = active_definitions()
    sagas = queries.list_sagas(definitions, actor_of(request), saga_filter, paging.limit, paging.cursor)
    return SagaList(items=ListedSaga.from_sagas(definitions, sagas.items, saga_filter.cause), next=sagas.next)


@router.post("/sagas/{type}/{saga_id:id}/resolve", response=ResolvedSaga, operation_id="resolve_saga")
def resolve_saga(request: HttpRequest, type: str, id: str, body: Resolution, query: Query[RunQuery]) -> ResolvedSaga:
    """Close a saga and its letters by hand. It stays `resolved`, and later records still show among its events."""
    saga = find_saga(type, id, query.run)
    resolve.resolve_stored_saga(actor_of(request), saga, body.reason, outcome=body.outcome)
    saga.refresh_from_db()
    definitions = active_definitions()
    warning = saga_resolution_warning(definitions, saga)
    return ResolvedSaga.from_saga(definitions, saga, warning=warning or None)


@router.get("/sagas/{type}/{saga_id:id}/resolve", response=SagaDetail, include_in_schema=False)
def get_saga_named_resolve(request: HttpRequest, type: str, id: str, query: Query[EventQuery]) -> SagaDetail:
    """Show a saga whose id ends in `/resolve`, which arrives here because the server decodes %2F before routing."""
    return get_saga(request, type, f"{id}/resolve", query)


@router.post("/sagas/{type}/{saga_id:id}/reopen", response=SagaObject, operation_id="reopen_saga")
def reopen_saga(request: HttpRequest, type: str, id: str, body: Reopening, query: Query[RunQuery]) -> SagaObject:
    """Undo a saga's resolution, and reopen the letters that it closed."""
    saga = find_saga(type, id, query.run)
    reopen.reopen_stored_saga(actor_of(request), saga, body.reason)
    saga.refresh_from_db()
    return SagaObject.from_saga(active_definitions(), saga)


@router.get("/sagas/{type}/{saga_id:id}/reopen", response=SagaDetail, include_in_schema=False)
def get_saga_named_reopen(request: HttpRequest, type: str, id: str, query: Query[EventQuery]) -> SagaDetail:
    """Show a saga whose id ends in `/reopen`."""
    return get_saga(request, type, f"{id}/reopen", query)


@router.get("/sagas/{type}/{saga_id:id}", response=SagaDetail, operation_id="get_saga")
def get_saga(request: HttpRequest, type: str, id: str, query: Query[EventQuery]) -> SagaDetail:
    """Show one saga with its events. Any text can be an id, so send it percent-encoded."""
    saga = find_saga(type, id, query.run)
    definitions = active_definitions()
    limit = query.limit or _ALL_EVENTS
    saga_timeline = timeline(definitions, actor_of(request), saga, limit, query.cursor, reveal=query.reveal)
    causes = causes_of([saga])[saga.pk]
    return SagaDetail.from_parts(
        definitions,
        saga,
        causes,
        particulars_of(definitions, [saga])[saga.pk],
        causes=[CauseObject.from_cause(cause) for cause in causes],
        started_at=iso(saga.started_at),
        last_progress_at=iso(saga.progress_at),
        clock_warnings=clock_warnings(definitions, saga),
        events=[EventObject.from_event(event) for event in saga_timeline.events],
        next=saga_timeline.next,
    )
