"""Puts the API together: who may call it, its description, and its errors."""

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
from saga_monitor.web.api.problems import answer_with_problems, problem
from saga_monitor.web.api.routers import ROUTERS
from saga_monitor.web.api.schemas import Problem
from saga_monitor.web.auth.identity import account_actor

View = Callable[..., HttpResponse]


class _AnyText(StringConverter):
    regex = r"[\s\S]+"


class Token(HttpBearer):
    def authenticate(self, request: HttpRequest, token: str) -> Actor | None:
        return _permitted(request, token_actor(token.strip()))


class Session(SessionAuth):
    def __call__(self, request: HttpRequest) -> Actor | None:
        """A caller who is not signed in is told that, and not that a CSRF token is missing."""
        if "Authorization" in request.headers or account_actor(request.user) is None:
            return None
        return _permitted(request, account_actor(super().__call__(request)))


def _permitted(request: HttpRequest, actor: Actor | None) -> Actor | None:
    """A viewer only reads, and hears that before anything about the request's body."""
    if actor and request.method not in ("GET", "HEAD"):
        actor.require(Role.OPERATOR)
    return actor


def api_urls() -> tuple[list[Any], str, str]:
    register_converter(_AnyText, "saga_id")
    api = NinjaAPI(title="Saga Monitor", version="1", auth=[Token(), Session()], docs_url=None, openapi_url=None)
    answer_with_problems(api)
    for router in ROUTERS:
        api.add_router("", router)

    @api.get("/openapi.json", include_in_schema=False)
    def description(request: HttpRequest) -> HttpResponse:
        return JsonResponse(
            _with_problems(api.get_openapi_schema(path_prefix=request.path.removesuffix("openapi.json")))
        )

    patterns, app, namespace = api.urls
    patterns = [pattern for pattern in patterns if pattern.name != "api-root"]  # type: ignore[union-attr]
    patterns.append(re_path("", lambda request: problem(404, "The API has no such route: see openapi.json.")))
    for pattern in patterns:
        pattern.callback = _as_api_view(pattern.callback)
    return patterns, app, namespace


def _as_api_view(view: Any) -> View:
    """The API checks tokens, sessions and CSRF itself, and never redirects to a page."""

    @wraps(view)
    def answer(request: HttpRequest, **arguments: Any) -> HttpResponse:
        response: HttpResponse = view(request, **arguments)
        if response.status_code == 405:
            allowed, response = response["Allow"], problem(405, f"This route takes {response['Allow']}.")
            response["Allow"] = allowed
        response["Cache-Control"] = "no-store"
        return response

    return login_not_required(csrf_exempt(answer))


def _with_problems(schema: Any) -> Any:
    schema["components"]["schemas"]["Problem"] = Problem.model_json_schema()
    content = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for operations in schema["paths"].values():
        for operation in operations.values():
            operation["responses"]["default"] = {"description": "RFC 9457 problem details", "content": content}
    return schema
