"""`{% load monitor %}`: the words of the pages' design."""

import json
from typing import Any

from django import template
from django.template.base import Parser, Token
from django.urls import get_script_prefix
from django.utils.html import format_html
from django.utils.safestring import SafeString

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import MILLISECOND, Micros, describe_span
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store import clock
from saga_monitor.web.live.page import LiveNode, status_html
from saga_monitor.web.rendering import badges, links
from saga_monitor.web.rendering.record_html import record_html

register = template.Library()
register.simple_tag(links.link, name="link")
register.simple_tag(links.saga_url, name="saga_url")
register.simple_tag(badges.icon, name="icon")
register.simple_tag(badges.badge, name="badge")
register.simple_tag(status_html, name="monitor_status")
register.filter("visible", badges.visible)
register.filter("when", badges.time_html)


@register.tag
def live(parser: Parser, token: Token) -> LiveNode:
    """`{% live "name" "css classes" %}`. It is also rendered alone, so it may use only its view's context."""
    name, *classes = (word.strip("\"'") for word in token.split_contents()[1:])
    nodelist = parser.parse(("endlive",))
    parser.delete_first_token()
    return LiveNode(name, " ".join(classes), nodelist)


@register.simple_tag(takes_context=True)
def here(context: template.Context, **changes: object) -> str:
    """This page's address with some parameters changed, and back at its first page."""
    page_request = context["page_request"]
    params = page_request.params.copy()
    for name, value in {"cursor": None, **changes}.items():
        params.pop(name, None)
        if value is not None and value != "":
            params[name] = str(value)
    return f"{page_request.path}?{params.urlencode()}" if params else str(page_request.path)


@register.simple_tag(takes_context=True)
def nav(context: template.Context, name: str, title: str, *relatives: str) -> str:
    """It is marked on each page whose URL name begins with its own, or with a relative's."""
    if not (url := links.link(name)):
        return ""
    current = getattr(context["request"].resolver_match, "url_name", None) or ""
    mark = SafeString(' aria-current="page"' if current.startswith((name, *relatives)) else "")
    return format_html('<a href="{}"{}>{}</a>', url, mark, title)


@register.simple_tag
def socket_url() -> str:
    return f"{get_script_prefix()}{links.SOCKET_PATH}"


@register.simple_tag
def now_ms() -> str:
    return str(clock.now() // MILLISECOND)


@register.simple_tag
def record(shown: Record, whole_url: str = "") -> str:
    """Key, headers and value. Redact it first. With `whole_url`, long parts are cut and lead there."""
    return record_html(shown, active_definitions().with_retired.decode, whole_url)


@register.simple_tag
def copy_button(text: str, what: str) -> str:
    return badges.copy_button(json.dumps(text), what)


@register.filter
def span(length: Micros | None) -> str:
    return describe_span(length) if isinstance(length, int) else "–"


@register.filter
def number(amount: Any) -> str:
    return f"{amount:,}" if isinstance(amount, int) else str(amount)


@register.filter
def words(name: str) -> str:
    return name.replace("_", " ")
