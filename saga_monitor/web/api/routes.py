"""Puts the API together: its routers, who may call it, its OpenAPI document and its errors."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import re_path, register_converter
from django.urls.converters import StringConverter
from django.views.decorators.csrf import csrf_exempt
from ninja import NinjaAPI
from ninja.security import HttpBearer, SessionAuth

from saga_monitor.domain.roles import Role
from saga_monitor.services.access.accounts import token_actor
from saga_monitor.services.actors import Actor
from saga_monitor.web.api import (
    audit,
    bulk_actions,
    bulk_resends,
    dead_letters,
    records,
    resends,
    saga_sets,
    saga_summary,
    sagas,
    statistics,
    triage,
)
from saga_monitor.web.api.near_misses import refusing_near_misses
from saga_monitor.web.api.problems import document_problems, install_problem_handlers, problem_response
from saga_monitor.web.auth.identity import account_actor

View = Callable[..., HttpResponse]

_ROUTERS = (
    sagas.router,
    saga_sets.router,
    statistics.router,
    saga_summary.router,
    dead_letters.router,
    bulk_actions.router,
    resends.router,
    bulk_resends.router,
    triage.router,
    records.router,
    audit.router,
)


class _AnyTextConverter(StringConverter):
    """Matches any text in a path, since a saga's id may hold slashes and line breaks."""

    regex = r"[\s\S]+"


class _JsonApi(NinjaAPI):
    """Labels its responses as plain `application/json`, a media type that defines no `charset` parameter."""

    def get_content_type(self) -> str:
        return "application/json"


class Token(HttpBearer):
    """Authenticates a script by its API token. The class's name is the security scheme's in `openapi.json`."""

    def authenticate(self, request: HttpRequest, token: str) -> Actor | None:
        return _authorize(request, token_actor(token.strip()))


class Session(SessionAuth):
    """Authenticates a signed-in browser. The class's name is the security scheme's in `openapi.json`."""

    def __call__(self, request: HttpRequest) -> Actor | None:
        # The CSRF check comes second, so that a caller who is not signed in is told that and not about CSRF.
        if "Authorization" in request.headers or account_actor(request.user) is None:
            return None
        user = super().__call__(request)
        return _authorize(request, account_actor(user))


def _authorize(request: HttpRequest, actor: Actor | None) -> Actor | None:
    """Refuse a viewer's request unless it only reads, before anything is said about the request's body."""
    if actor and request.method not in ("GET", "HEAD"):
        actor.require(Role.OPERATOR)
    return actor


def api_urls() -> tuple[list[Any], str, str]:
    """Build the API, and return its patterns, application name and namespace as Django's `path` takes them."""
    register_converter(_AnyTextConverter, "saga_id")
    api = _JsonApi(title="Saga Monitor", version="1", auth=[Token(), Session()], docs_url=None, openapi_url=None)
    install_problem_handlers(api)
    api.add_decorator(refusing_near_misses)
    for router in _ROUTERS:
        api.add_router("", router)

    @api.get("/openapi.json", include_in_schema=False)
    def openapi_document(request: HttpRequest) -> HttpResponse:
        document = api.get_openapi_schema(path_prefix=request.path.removesuffix("openapi.json"))
        document_problems(document)
        return JsonResponse(document)

    patterns, app_name, namespace = api.urls
    patterns = [pattern for pattern in patterns if pattern.name != "api-root"]  # type: ignore[union-attr]
    patterns.append(re_path("", _no_such_route))
    for pattern in patterns:
        pattern.callback = _as_api_view(pattern.callback)
    return patterns, app_name, namespace


def _no_such_route(request: HttpRequest) -> HttpResponse:
    return problem_response(404, "The API has no such route: see openapi.json.")


def _as_api_view(view: Any) -> View:
    """Wrap a view so that its responses are never cached, and a wrong method gets problem details.

    It is also exempt from the pages' middleware for sign-in and CSRF: the API checks tokens, sessions and CSRF
    itself, and never redirects to a page.
    """

    @wraps(view)
    def api_view(request: HttpRequest, **arguments: Any) -> HttpResponse:
        response: HttpResponse = view(request, **arguments)
        if response.status_code == 405:
            allowed_methods = response["Allow"]
            response = problem_response(405, f"This route takes {allowed_methods}.")
            response["Allow"] = allowed_methods
        response["Cache-Control"] = "no-store"
        return response

    return login_not_required(csrf_exempt(api_view))
