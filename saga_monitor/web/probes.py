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
        report = health(active_definitions())
    except DatabaseError:
        return _probe_response([STORE_UNAVAILABLE])
    return _probe_response(report.problems, report.warnings)


def _probe_response(problems: list[str], warnings: list[str] | None = None) -> JsonResponse:
    body = {"status": "unavailable" if problems else "ok", "problems": problems}
    response = JsonResponse(body | {"warnings": warnings} if warnings else body)
    if problems:
        response.status_code = 503
        # This answer is expected, and Django would otherwise log it as an error at each probe.
        response._has_been_logged = True  # type: ignore[attr-defined]
    return response
