"""What the desk's forms have in common."""

import functools
from collections.abc import Callable
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, QueryDict
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_POST

from saga_monitor.domain.roles import Role
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.errors import ConflictError, InvalidError
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import View, refusing
from saga_monitor.web.rendering.links import link


def acting(page: str) -> Callable[[Callable[..., str]], View]:
    """Make a view of `act(actor, form, **url_arguments)`, which says what it did. It leads back to that page."""

    def decorate(act: Callable[..., str]) -> View:
        @require_POST
        @refusing
        @functools.wraps(act)
        def view(request: HttpRequest, **arguments: Any) -> HttpResponse:
            try:
                messages.success(request, act(actor_of(request), request.POST, **arguments))
            except (ConflictError, InvalidError) as refusal:
                messages.error(request, str(refusal))
            return HttpResponseRedirect(way_back(request) or link(page, *arguments.values()))

        return view

    return decorate


def way_back(request: HttpRequest) -> str:
    back = request.POST.get("back", "")
    return back if back.startswith("/") and url_has_allowed_host_and_scheme(back, None) else ""


def operator_of(request: HttpRequest, role: Role = Role.OPERATOR) -> Actor:
    actor = actor_of(request)
    actor.require(role)
    return actor


def selection_of(form: QueryDict) -> Selection:
    ids = [id_ for each in form.getlist("ids") for id_ in each.split(",") if id_]
    if not ids and not form.get("group"):
        raise InvalidError("Tick some letters first.")
    return Selection([whole_number(id_, "A letter's id") for id_ in ids], form.get("group", ""))


def whole_number(text: str, what: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InvalidError(f"{what} must be a whole number.")
    return int(text)


def counted(number: int) -> str:
    return "1 letter" if number == 1 else f"{number:,} letters"
