"""The pages' websocket, which sends the regions of one page as they change."""

import asyncio
import time
from collections.abc import Callable, Hashable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote

import msgspec
from django.urls import Resolver404, path, resolve, set_script_prefix

from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import MILLISECOND
from saga_monitor.services.actors import Actor
from saga_monitor.store import clock
from saga_monitor.web.live import feeds
from saga_monitor.web.live.feeds import Feed, Lane
from saga_monitor.web.live.guarded_socket import GuardedSocket
from saga_monitor.web.live.page import LivePage, PageRequest, status_html
from saga_monitor.web.live.protocol import watch_reading
from saga_monitor.web.rendering.links import SOCKET_PATH

# A message goes out at least this often, so that the browser can tell a quiet page from a dead connection.
_HEARTBEAT_SECONDS = 5
# No change is published when the monitor falls behind, so its status is polled.
_STATUS_REFRESH_SECONDS = 2

Render = Callable[[], dict[str, str]]


class _Subscription(NamedTuple):
    """A feed to watch in a lane. Sockets that give the same key share one feed."""

    lane: Lane
    key: Hashable
    feed: Feed


class PageSocket(GuardedSocket):
    """Keeps one browser's page current. The parameter `page` holds that page's path and query."""

    _role: Role | None = None
    """The role for which the page is being pushed. None until the first check, and while the store is away."""

    async def connect(self) -> None:
        # The socket is accepted before any check, since a browser is not told why a handshake was refused.
        await self.accept()
        self._is_reading = watch_reading(self.scope)
        self.start_guard()

    async def access_confirmed(self, actor: Actor) -> None:
        """Start pushing the page, or start again if the client's role has changed."""
        if actor.role != self._role:
            self._role = actor.role
            self.stop_pushing()
            self.start_pushing(self._push(actor.role))

    async def store_unavailable(self) -> None:
        """Say that the page is stale, and stop watching it, so that no render waits for the store meanwhile."""
        self._role = None
        self.stop_pushing()
        await self._send_update({}, is_current=False, trouble=feeds.STORE_TROUBLE)

    async def _push(self, role: Role) -> None:
        """Send each region that has changed, until the socket closes.

        A slow browser blocks this task alone, and then gets only the newest version of each region.
        """
        rendered = asyncio.Event()
        connected_at = time.monotonic()
        sent_regions: dict[str, msgspec.Raw] = {}
        sent_status: tuple[bool, str] | None = None
        sent_at = connected_at
        with ExitStack() as stack, suppress(OSError, RuntimeError):
            watched = [
                stack.enter_context(lane.watching(key, feed, rendered, self._is_reading))
                for lane, key, feed in self._subscriptions(role)
            ]
            while True:
                rendered.clear()
                # An earlier render may be older than the page that the browser has just loaded.
                fresh = [feed for feed in watched if feed.rendered_at >= connected_at]
                changed = _unsent_regions(fresh, sent_regions)
                is_current = len(fresh) == len(watched)
                trouble = next((feed.trouble for feed in fresh if feed.trouble), "")
                heartbeat_is_due = time.monotonic() - sent_at >= _HEARTBEAT_SECONDS
                if changed or (is_current, trouble) != sent_status or heartbeat_is_due:
                    sent_regions |= changed
                    sent_status = (is_current, trouble)
                    sent_at = time.monotonic()
                    await self._send_update(changed, is_current, trouble)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_SECONDS):
                        await rendered.wait()

    async def _send_update(self, regions: dict[str, msgspec.Raw], is_current: bool, trouble: str) -> None:
        message = {"regions": regions, "current": is_current, "trouble": trouble, "now": clock.now() // MILLISECOND}
        await self.send(msgspec.json.encode(message).decode())

    def _subscriptions(self, role: Role) -> list[_Subscription]:
        """Return the feed of the monitor's status, and that of the browser's page if it is a live page."""
        prefix = self.scope.get("root_path", "")
        page_url = parse_qs(self.scope["query_string"].decode("latin-1")).get("page", [""])[0]
        subscriptions = [_status_subscription(prefix)]
        if page_subscription := _page_subscription(prefix, page_url, role):
            subscriptions.append(page_subscription)
        return subscriptions


def _unsent_regions(fresh_feeds: list[Feed], sent: dict[str, msgspec.Raw]) -> dict[str, msgspec.Raw]:
    """Return the regions that differ from those sent. One that has not changed is still the same object."""
    return {
        name: region for feed in fresh_feeds for name, region in feed.regions.items() if sent.get(name) is not region
    }


def _status_subscription(prefix: str) -> _Subscription:
    render = _under_prefix(prefix, lambda: {"status": status_html()})
    feed = Feed(render, concerned=lambda changes: False, refresh=_STATUS_REFRESH_SECONDS)
    return _Subscription(feeds.status, "status", feed)


def _page_subscription(prefix: str, page_url: str, role: Role) -> _Subscription | None:
    page_path, _, query = page_url.partition("?")
    try:
        match = resolve(unquote(page_path).removeprefix(prefix))
    except Resolver404:
        return None
    page = getattr(match.func, "live_page", None)
    if not isinstance(page, LivePage):
        return None
    page_request = PageRequest(page_path, query, role)
    render = _under_prefix(prefix, lambda: page.regions(page_request, match.kwargs))
    feed = Feed(render, page.concern(page_request, **match.kwargs))
    return _Subscription(feeds.details if page.urgent else feeds.lists, page_request, feed)


def _under_prefix(prefix: str, render: Render) -> Render:
    """Make a render's links carry the URL prefix. Django sets it for each request, and a lane's thread has none."""

    def render_under_prefix() -> dict[str, str]:
        set_script_prefix(prefix)
        return render()

    return render_under_prefix


_application: Any = PageSocket.as_asgi()
websocket_urlpatterns: list[Any] = [path(SOCKET_PATH, _application)]
