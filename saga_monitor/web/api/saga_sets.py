"""The routes that resolve a set of sagas, and the part of a request's body that selects one."""

from typing import Any

from django.http import HttpRequest, HttpResponse
from ninja import Field, Router

from saga_monitor.services.dead_letters.resolve_sagas import preview_resolve_sagas, resolve_sagas
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.sagas.filter_parser import filter_of_action
from saga_monitor.services.sagas.selection import SagaSelection
from saga_monitor.web.api.idempotency import IDEMPOTENCY_KEY_HEADER, respond_once
from saga_monitor.web.api.inputs import RequestBody, WithOutcome
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.saga_sets import ResolvedSagasObject, SagasPreviewObject

router = Router(tags=["sagas"])


class SelectedSagasBody(RequestBody):
    """The sagas to act on."""

    filter: dict[str, Any] | str = Field(
        description="The filters of `GET /sagas`, as an object or as a query string. It must not be empty, and an "
        "unknown key or an empty value is refused."
    )
    as_of: str | None = Field(
        None,
        min_length=1,
        description="What a preview returned. It limits the action to the sagas that it counted, as they were then.",
    )

    def selection(self, definitions: ActiveDefinitions) -> SagaSelection:
        return SagaSelection(filter_of_action(definitions, self.filter), as_of=self.as_of or "")


class SagasResolution(SelectedSagasBody, WithOutcome):
    reason: str
    include_in_flight: bool = Field(
        False, description="Also close the open sagas that are not stuck. The filter `stuck: false` says so too."
    )


class PlannedSagasResolution(SagasResolution):
    reason: str = ""


@router.post(
    "/saga-resolutions",
    response=ResolvedSagasObject,
    operation_id="resolve_sagas",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def resolve_many_sagas(request: HttpRequest, body: SagasResolution) -> HttpResponse:
    """Close the sagas of a filter by hand, with their letters. Those in flight and not stuck are skipped by default."""

    def resolve() -> ResolvedSagasObject:
        definitions = active_definitions(fresh=True)
        result = resolve_sagas(
            definitions,
            actor_of(request),
            body.selection(definitions),
            body.reason,
            outcome=body.outcome,
            include_in_flight=body.include_in_flight,
        )
        return ResolvedSagasObject.from_result(result)

    # It takes a transaction for each chunk of sagas, and running it again skips those that are resolved.
    return respond_once(request, resolve, atomic=False)


@router.post("/saga-resolutions/preview", response=SagasPreviewObject, operation_id="preview_resolve_sagas")
def preview_resolve_many_sagas(request: HttpRequest, body: PlannedSagasResolution) -> SagasPreviewObject:
    """Show what the same request to `/saga-resolutions` would close and skip. It needs no `reason`."""
    definitions = active_definitions(fresh=True)
    selection = body.selection(definitions)
    preview = preview_resolve_sagas(definitions, actor_of(request), selection, include_in_flight=body.include_in_flight)
    return SagasPreviewObject.from_preview(preview)
