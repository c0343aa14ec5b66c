"""Refuses a query parameter that is a near miss of one that its route takes, on every route."""

from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any

from django.http import HttpRequest
from ninja import Schema

from saga_monitor.services.near_misses import refuse_near_misses
from saga_monitor.web.api.inputs import RequestBody, SagaFilterQuery


def refusing_near_misses(handler: Callable[..., Any]) -> Callable[..., Any]:
    """Check a request's query before its handler runs. Ninja would drop an unknown parameter in silence."""

    @wraps(handler)
    def checked(request: HttpRequest, **arguments: Any) -> Any:
        # The parser of a filter of sagas does its own check, since the definitions decide which fields there are.
        if not any(isinstance(value, SagaFilterQuery) for value in arguments.values()):
            in_path = request.resolver_match.kwargs if request.resolver_match else {}
            refuse_near_misses(request.GET, [name for name in _parameters(arguments) if name not in in_path])
        return handler(request, **arguments)

    return checked


def _parameters(arguments: Mapping[str, object]) -> Iterator[str]:
    """Name the parameters from which a handler's arguments were read."""
    for name, value in arguments.items():
        if not isinstance(value, Schema):
            yield name
        elif not isinstance(value, RequestBody):
            yield from type(value).model_fields
