"""Provides the tags and filters that a template gets with `{% load monitor %}`."""

import json
from typing import Any

from django import template
from django.template.base import Parser, Token
from django.urls import get_script_prefix
from django.utils.html import format_html
from django.utils.safestring import SafeString

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import MILLISECOND, Micros, describe_span
from saga_monitor.services.dead_letters.warnings import describe_copies
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store import clock
from saga_monitor.store.models import BulkRetry
from saga_monitor.web.live.page import LiveNode, status_html
from saga_monitor.web.live.params import with_params
from saga_monitor.web.rendering import badges, links, text
from saga_monitor.web.rendering.inline_code import with_code
from saga_monitor.web.rendering.record_html import record_html

register = template.Library()
register.simple_tag(links.link, name="link")
register.simple_tag(links.saga_url, name="saga_url")
register.simple_tag(links.url_of_saga, name="url_of_saga")
register.simple_tag(badges.state_badge, name="state_badge")
register.simple_tag(badges.run_tag, name="run_tag")
register.simple_tag(badges.icon, name="icon")
register.simple_tag(badges.badge, name="badge")
register.simple_tag(badges.actor_name, name="actor")
register.simple_tag(status_html, name="monitor_status")
register.filter("visible", text.visible)
register.filter("item_names", text.item_names)
register.filter("named_items", text.named_items)
register.filter("with_items", text.step_with_items)
register.filter("counted", text.counted)
register.filter("with_code", with_code)
register.filter("when", badges.time_html)
register.filter("describe_copies", describe_copies)

_CURRENT_ITEM = SafeString(' aria-current="true"')
_CURRENT_PAGE = SafeString(' aria-current="page"')
_DIFF_CLASSES = {"+": "ok", "-": "bad", "@": "muted"}


@register.tag
def live(parser: Parser, token: Token) -> LiveNode:
    """Mark a region that is kept current: `{% live "name" "css classes" %}...{% endlive %}`.

    The region is also rendered alone, and shared between viewers. So it may use only its view's context: not the
    request, the user, a CSRF token or a variable that the template sets outside the region.
    """
    arguments = [word.strip("\"'") for word in token.split_contents()[1:]]
    if not arguments:
        raise template.TemplateSyntaxError('A live region needs a name: {% live "name" %}.')
    name, *classes = arguments
    nodelist = parser.parse(("endlive",))
    parser.delete_first_token()
    return LiveNode(name, " ".join(classes), nodelist)


@register.simple_tag(takes_context=True)
def here(context: template.Context, **changes: object) -> str:
    """Return this page's URL with some parameters changed. An empty value removes its parameter.

    The cursor is dropped unless it is given, so a changed filter starts at the first page.
    """
    return with_params(context["page_request"], **{"cursor": None, **changes}).url


@register.simple_tag(takes_context=True)
def tab(context: template.Context, title: str, selected: str, **parameter: str) -> str:
    """Render a link that sets one parameter of this page: `{% tab "Newest first" order order="newest" %}`.

    The link is marked as the current one if the value that it sets equals `selected`.
    """
    (value,) = parameter.values()
    marker = _CURRENT_ITEM if value == selected else ""
    return format_html('<a href="{}"{}>{}</a>', here(context, **parameter), marker, title)


@register.simple_tag(takes_context=True)
def nav(context: template.Context, url_name: str, title: str, *related_prefixes: str, except_for: str = "") -> str:
    """Render a link of the main menu, or nothing if this installation lacks the page.

    The link is marked on each page whose URL name begins with `url_name` or with one of `related_prefixes`,
    unless it begins with `except_for`.
    """
    url = links.link(url_name)
    if not url:
        return ""
    current_name = getattr(context["request"].resolver_match, "url_name", None) or ""
    is_excepted = except_for and current_name.startswith(except_for)
    marker = _CURRENT_PAGE if current_name.startswith((url_name, *related_prefixes)) and not is_excepted else ""
    return format_html('<a href="{}"{}>{}</a>', url, marker, title)


@register.simple_tag
def socket_url() -> str:
    return f"{get_script_prefix()}{links.SOCKET_PATH}"


@register.simple_tag
def now_ms() -> str:
    """Return the server's time in milliseconds, by which the browser corrects its own clock."""
    return str(clock.now() // MILLISECOND)


@register.simple_tag
def record(redacted_record: Record, whole_url: str = "") -> str:
    """Render a record's key, headers and value. With `whole_url`, long parts are cut short and link there."""
    return record_html(redacted_record, active_definitions().with_retired.decode, whole_url)


@register.simple_tag
def copy_button(value: str, description: str) -> str:
    return badges.copy_button(json.dumps(value), description)


@register.filter
def span(duration: Micros | None) -> str:
    """Format a duration, such as `5 min`, or give a dash where there is none."""
    return describe_span(duration) if isinstance(duration, int) else "–"


@register.filter
def number(amount: Any) -> str:
    """Format an integer with thousands separators."""
    return f"{amount:,}" if isinstance(amount, int) else str(amount)


@register.filter
def words(identifier: str) -> str:
    """Turn an identifier such as `failed_again` into words."""
    return identifier.replace("_", " ")


@register.filter
def diff_class(line: str) -> str:
    """Return the CSS class that colours a line of a unified diff."""
    return _DIFF_CLASSES.get(line[:1], "")


@register.filter
def unrecovered_counts(bulk: BulkRetry) -> str:
    """Continue a sentence with a bulk retry's other outcomes, such as `, 3 failed again, 1 skipped`."""
    counts = {
        "step failed": bulk.step_failed,
        "failed again": bulk.failed_again,
        "unconfirmed": bulk.unconfirmed,
        "skipped": bulk.skipped,
    }
    return "".join(f", {count:,} {outcome}" for outcome, count in counts.items() if count)
