"""A page whose regions stay current: one function gives the context for the page and for its updates."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from django.http import HttpRequest, QueryDict
from django.http.response import HttpResponseBase
from django.shortcuts import render
from django.template import Context, Engine, Node, NodeList
from django.template.loader import render_to_string
from django.utils.html import format_html
from django.utils.safestring import SafeString
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from saga_monitor.domain.roles import Role
from saga_monitor.live.changes import Changes
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import RefusalError
from saga_monitor.services.monitoring.health import health
from saga_monitor.store.paging import BadCursorError
from saga_monitor.web.auth.identity import actor_of

View = Callable[..., HttpResponseBase]
Concern = Callable[[Changes], bool]

_HEADINGS = {403: "Not allowed", 404: "Not found", 409: "That cannot be done now"}


@dataclass(frozen=True)
class PageRequest:
    """All that a live region may depend on. Viewers who ask the same share one render."""

    path: str
    query: str
    role: Role

    @functools.cached_property
    def params(self) -> QueryDict:
        return QueryDict(self.query)

    @property
    def url(self) -> str:
        return f"{self.path}?{self.query}" if self.query else self.path

    @property
    def actor(self) -> Actor:
        return Actor("this account", self.role)

    def get(self, name: str) -> str:
        return str(self.params.get(name, ""))


class LiveNode(Node):
    def __init__(self, name: str, classes: str, nodelist: NodeList) -> None:
        self.name, self.classes, self.nodelist = name, classes, nodelist

    def inside(self, context: Context) -> SafeString:
        return SafeString(self.nodelist.render(context).strip())

    def render(self, context: Context) -> str:
        return format_html('<div data-live="{}" class="{}">{}</div>', self.name, self.classes, self.inside(context))


@dataclass(frozen=True)
class LivePage:
    template: str
    describe: Callable[..., dict[str, Any]]
    concern: Callable[..., Concern]
    urgent: bool

    def context(self, page_request: PageRequest, arguments: Mapping[str, Any]) -> dict[str, Any]:
        roles = {"may_act": page_request.actor.may(Role.OPERATOR), "is_admin": page_request.actor.may(Role.ADMIN)}
        return {
            "page_request": page_request,
            "live_url": page_request.url,
            **roles,
            **self.describe(page_request, **arguments),
        }

    def regions(self, page_request: PageRequest, arguments: Mapping[str, Any]) -> dict[str, str]:
        template = Engine.get_default().get_template(self.template)
        nodes = cast(list[LiveNode], template.nodelist.get_nodes_by_type(LiveNode))
        context = Context(self.context(page_request, arguments), use_l10n=False)
        with context.render_context.push_state(template), context.bind_template(template):
            return {node.name: node.inside(context) for node in nodes}


def on(*subjects: str) -> Callable[..., Concern]:
    """A page is rendered again on these subjects. `sagas` stands for a change to any saga."""
    with_sagas = "sagas" in subjects

    def concerned(changes: Changes) -> bool:
        return (with_sagas and bool(changes.sagas)) or not changes.subjects.isdisjoint(subjects)

    return lambda page_request, **arguments: concerned


def live_page(
    template: str, concern: Callable[..., Concern], *, urgent: bool = False
) -> Callable[[Callable[..., dict[str, Any]]], View]:
    """Make a view of `describe(ask, **url_arguments)`, which gives the template's context.

    `urgent` is for a page about one thing, whose changes are rare: it does not queue behind the lists.
    """

    def decorate(describe: Callable[..., dict[str, Any]]) -> View:
        page = LivePage(template, describe, concern, urgent)

        @require_safe
        @refusing
        def view(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
            return render(request, template, page.context(page_request_of(request), arguments))

        view.live_page = page  # type: ignore[attr-defined]
        return view

    return decorate


def status_html() -> SafeString:
    """The warning that every page carries while the monitor's picture is not current."""
    return SafeString(
        render_to_string("parts/status.html", {"problems": health(active_definitions()).problems}).strip()
    )


def page_request_of(request: HttpRequest) -> PageRequest:
    path, _, query = request.get_full_path().partition("?")
    return PageRequest(path, query, actor_of(request).role)


def refusing(view: View) -> View:
    """Turn a refusal into a page that gives its cause."""

    @never_cache
    @functools.wraps(view)
    def guarded(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
        try:
            return view(request, **arguments)
        except (RefusalError, BadCursorError) as error:
            status = getattr(error, "status", 422)
            context = {"heading": _HEADINGS.get(status, "That request is not right"), "cause": str(error)}
            return render(request, "refused.html", context, status=status)

    return guarded
