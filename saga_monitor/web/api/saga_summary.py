"""The route that summarizes a set of sagas."""

from django.http import HttpRequest
from ninja import Query, Router

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.summary import summarize
from saga_monitor.web.api.inputs import SagaFilterQuery
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.schemas.saga_summary import SagaSummaryObject

router = Router(tags=["sagas"])


@router.get("/saga-summary", response=SagaSummaryObject, operation_id="summarize_sagas")
def summarize_sagas(request: HttpRequest, query: Query[SagaFilterQuery]) -> SagaSummaryObject:
    """Count the sagas that a filter finds, add up their amounts, and say which errors and values they share."""
    summary = summarize(active_definitions(), actor_of(request), query.saga_filter(request))
    return SagaSummaryObject.from_summary(summary)
