"""Errors as RFC 9457 problem details."""

import logging
from http import HTTPStatus
from typing import Any

from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, JsonResponse
from ninja import NinjaAPI
from ninja.errors import AuthenticationError, HttpError, ValidationError

from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.services.errors import RefusalError, UnsafeRetryError
from saga_monitor.store.paging import BadCursorError
from saga_monitor.web.probes import STORE_UNAVAILABLE

log = logging.getLogger(__name__)


def problem(status: int, detail: str, **more: Any) -> HttpResponse:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail, **more}
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return JsonResponse(body, status=status, content_type="application/problem+json", headers=headers)


def answer_with_problems(api: NinjaAPI) -> None:
    for kind in (Exception, HttpError, ValidationError, AuthenticationError):
        api.add_exception_handler(kind, _explain)


def _explain(request: HttpRequest, error: Any) -> HttpResponse:
    if isinstance(error, UnsafeRetryError):
        return problem(error.status, str(error), risks=error.risks)
    if isinstance(error, RefusalError):
        return problem(error.status, str(error))
    if isinstance(error, AuthenticationError):
        return problem(401, "Send a valid token as `Authorization: Bearer TOKEN`, or sign in.")
    if isinstance(error, HttpError):
        return problem(error.status_code, str(error))
    if isinstance(error, ValidationError):
        return problem(422, "; ".join(f"{each['loc'][-1]}: {each['msg']}" for each in error.errors))
    if isinstance(error, BadCursorError):
        return problem(400, str(error))
    if isinstance(error, DecoderUnavailableError):
        return problem(503, str(error))
    if isinstance(error, DatabaseError):
        log.warning("A request failed in the store: %s", str(error).partition("\n")[0])
        return problem(503, STORE_UNAVAILABLE)
    log.error("A request failed", exc_info=error)
    return problem(500, "The monitor failed. Its log has the cause.")
