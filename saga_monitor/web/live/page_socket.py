"""The pages' websocket: it sends the regions of one page as they change."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any
from urllib.parse import parse_qs, unquote

import msgspec
from django.urls import Resolver404, path, resolve, set_script_prefix

from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import MILLISECOND
from saga_monitor.store import clock
from saga_monitor.web.auth.identity import SIGNED_OUT, socket_actor
from saga_monitor.web.live import feeds
from saga_monitor.web.live.feeds import Feed, Lane
from saga_monitor.web.live.guarded_socket import GuardedSocket
from saga_monitor.web.live.page import LivePage, PageRequest, status_html
from saga_monitor.web.rendering.links import SOCKET_PATH

_HEARTBEAT_SECONDS = 5
_STATUS_SECONDS = 2


class PageSocket(GuardedSocket):
    recheck_seconds = 30

    async def connect(self) -> None:
        actor = await socket_actor(self.scope)
        # Accepted either way, since a browser is not told why a handshake was refused.
        await self.accept()
        if actor is None:
            await self.close(SIGNED_OUT)
        else:
            self.start(self._push(actor.role), actor.role)

    async def _push(self, role: Role) -> None:
        """A slow browser blocks this task alone, and then gets the newest of each region."""
        rendered, joined = asyncio.Event(), time.monotonic()
        sent: dict[str, msgspec.Raw] = {}
        told, told_at = None, joined
        with ExitStack() as stack, suppress(OSError, RuntimeError):
            watched = [stack.enter_context(lane.watching(key, feed, rendered)) for lane, key, feed in self._feeds(role)]
            while True:
                rendered.clear()
                # An earlier render may be older than the page that the browser has just loaded.
                fresh = [feed for feed in watched if feed.rendered_at >= joined]
                news = {
                    name: json for feed in fresh for name, json in feed.regions.items() if sent.get(name) is not json
                }
                state = len(fresh) == len(watched), next((feed.trouble for feed in fresh if feed.trouble), "")
                if news or state != told or time.monotonic() - told_at >= _HEARTBEAT_SECONDS:
                    sent |= news
                    told, told_at = state, time.monotonic()
                    message = {"regions": news, "current": state[0], "trouble": state[1]}
                    await self.send(msgspec.json.encode({**message, "now": clock.now() // MILLISECOND}).decode())
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_SECONDS):
                        await rendered.wait()

    def _feeds(self, role: Role) -> list[tuple[Lane, object, Feed]]:
        prefix = self.scope.get("root_path", "")

        def under_prefix(render: Callable[[], dict[str, str]]) -> Callable[[], dict[str, str]]:
            def prefixed() -> dict[str, str]:
                set_script_prefix(prefix)
                return render()

            return prefixed

        status = Feed(under_prefix(lambda: {"status": status_html()}), lambda _: False, _STATUS_SECONDS)
        found: list[tuple[Lane, object, Feed]] = [(feeds.status, "status", status)]
        url = parse_qs(self.scope["query_string"].decode("latin-1")).get("page", [""])[0]
        page_path, _, query = url.partition("?")
        with suppress(Resolver404):
            match = resolve(unquote(page_path).removeprefix(prefix))
            if isinstance(page := getattr(match.func, "live_page", None), LivePage):
                page_request = PageRequest(page_path, query, role)
                feed = Feed(
                    under_prefix(lambda: page.regions(page_request, match.kwargs)),
                    page.concern(page_request, **match.kwargs),
                )
                found.append((feeds.details if page.urgent else feeds.lists, page_request, feed))
        return found


_application: Any = PageSocket.as_asgi()
websocket_urlpatterns: list[Any] = [path(SOCKET_PATH, _application)]
