"""`/healthz` and `/readyz`."""

from django.contrib.auth.decorators import login_not_required
from django.db import Error as DatabaseError
from django.http import HttpRequest, JsonResponse
from django.views.decorators.cache import never_cache

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.monitoring.health import health
from saga_monitor.store.models import Installation

STORE_UNAVAILABLE = "The store does not answer."


@login_not_required
@never_cache
def healthz(request: HttpRequest) -> JsonResponse:
    try:
        Installation.objects.exists()
    except DatabaseError:
        return _answer([STORE_UNAVAILABLE])
    return _answer([])


@login_not_required
@never_cache
def readyz(request: HttpRequest) -> JsonResponse:
    try:
        return _answer(health(active_definitions()).problems)
    except DatabaseError:
        return _answer([STORE_UNAVAILABLE])


def _answer(problems: list[str]) -> JsonResponse:
    response = JsonResponse({"status": "unavailable" if problems else "ok", "problems": problems})
    if problems:
        response.status_code = 503
        # An expected answer, which Django would otherwise log as an error at each probe.
        response._has_been_logged = True  # type: ignore[attr-defined]
    return response
