"""Answers the liveness and readiness probes, `/healthz` and `/readyz`."""

from django.contrib.auth.decorators import login_not_required
from django.db import Error as DatabaseError
from django.http import HttpRequest, JsonResponse
from django.views.decorators.cache import never_cache

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import STORE_UNAVAILABLE
from saga_monitor.services.monitoring.health import health
from saga_monitor.store.models import Installation


@login_not_required
@never_cache
def healthz(request: HttpRequest) -> JsonResponse:
    """Say whether this process is up and can reach the store."""
    try:
        Installation.objects.exists()
    except DatabaseError:
        return _probe_response([STORE_UNAVAILABLE])
    return _probe_response([])


@login_not_required
@never_cache
def readyz(request: HttpRequest) -> JsonResponse:
    """Say whether what the monitor shows is current, and if not, why."""
    try:
        return _probe_response(health(active_definitions()).problems)
    except DatabaseError:
        return _probe_response([STORE_UNAVAILABLE])


def _probe_response(problems: list[str]) -> JsonResponse:
    response = JsonResponse({"status": "unavailable" if problems else "ok", "problems": problems})
    if problems:
        response.status_code = 503
        # This answer is expected, and Django would otherwise log it as an error at each probe.
        response._has_been_logged = True  # type: ignore[attr-defined]
    return response
