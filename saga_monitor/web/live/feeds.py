"""Renders each watched page once for all its viewers, within a bounded share of the time."""

import asyncio
import contextlib
import contextvars
import logging
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import msgspec
from django.db import close_old_connections

from saga_monitor.live.changes import Changes
from saga_monitor.live.hub import hub
from saga_monitor.services.errors import RefusalError

log = logging.getLogger(__name__)

# What compressing and sending costs for each viewer, roughly.
_SECONDS_A_MESSAGE, _SECONDS_A_BYTE = 1e-4, 1.5e-8
_REFRESHES_PUT_OFF = 12


@dataclass(eq=False)
class Feed:
    render: Callable[[], dict[str, str]]
    concerned: Callable[[Changes], bool]
    refresh: float = 10.0
    """Changes are only hints, so it is rendered this often without one."""
    viewers: set[asyncio.Event] = field(default_factory=set)
    regions: dict[str, msgspec.Raw] = field(default_factory=dict)
    """As JSON. A region that has not changed stays the same object."""
    trouble: str = ""
    dirty: bool = True
    rendered_at: float = float("-inf")
    """When the render that `regions` come from began."""


class Lane:
    """Feeds that share one thread and one allowance of time. The one that has waited longest goes first."""

    def __init__(self, share: float, burst: float, pause: float) -> None:
        """It works for `share` of the time, and `burst` seconds on end. A feed rests `pause` between renders."""
        self._share, self._burst, self._pause = share, burst, pause
        self._feeds: dict[Hashable, Feed] = {}
        self._thread = ThreadPoolExecutor(1, "pages")
        self._running: tuple[asyncio.Task[None], asyncio.Event] | None = None
        self._paid_until = float("-inf")

    @contextlib.contextmanager
    def watching(self, key: Hashable, new: Feed, viewer: asyncio.Event) -> Iterator[Feed]:
        """`viewer` is set after each render. `new` is used where nobody watches that key yet."""
        feed = self._feeds.setdefault(key, new)
        feed.viewers.add(viewer)
        feed.dirty = True
        if self._running is None:
            wake = asyncio.Event()
            self._running = asyncio.create_task(self._run(wake), context=contextvars.Context()), wake
        self._running[1].set()
        try:
            yield feed
        finally:
            feed.viewers.discard(viewer)
            if not feed.viewers:
                del self._feeds[key]
            if not self._feeds:
                self._running[0].cancel()
                self._running = None

    async def _run(self, wake: asyncio.Event) -> None:
        def hear(changes: Changes) -> None:
            for feed in self._feeds.values():
                if not feed.dirty and (changes.resync or feed.concerned(changes)):
                    feed.dirty = True
                    wake.set()

        with hub.listening(hear):
            while True:
                wake.clear()
                feed, wait = self._next()
                if wait > 0:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(wait):
                            await wake.wait()
                else:
                    cost = await self._refresh(feed)
                    self._paid_until = max(self._paid_until, time.monotonic()) + cost / self._share

    def _next(self) -> tuple[Feed, float]:
        """Whose turn it is, and in how many seconds. A mere refresh leaves most of the burst for real changes."""
        now, credit = time.monotonic(), self._burst / self._share

        def turn(feed: Feed) -> tuple[float, bool, float]:
            pressing = feed.dirty or now > feed.rendered_at + _REFRESHES_PUT_OFF * feed.refresh
            due = feed.rendered_at + (self._pause if pressing else feed.refresh)
            return max(now, due, self._paid_until - (credit if pressing else credit / 4)), not pressing, due

        feed = min(self._feeds.values(), key=turn)
        return feed, turn(feed)[0] - now

    async def _refresh(self, feed: Feed) -> float:
        """Gives the seconds of work that it took."""
        feed.dirty, began = False, time.monotonic()
        regions, trouble, worked = await asyncio.get_running_loop().run_in_executor(self._thread, _render, feed)
        changed = {name: json for name, json in regions.items() if feed.regions.get(name) != json}
        feed.regions |= changed
        feed.trouble, feed.rendered_at = trouble, began
        for viewer in feed.viewers:
            viewer.set()
        sending = _SECONDS_A_MESSAGE + _SECONDS_A_BYTE * sum(map(len, changed.values())) if changed else 0
        # Waiting counts for a part: it may be the database at work, or only another thread's turn.
        return max(worked, (time.monotonic() - began) / 10) + sending * len(feed.viewers)


def _render(feed: Feed) -> tuple[dict[str, msgspec.Raw], str, float]:
    began, regions, trouble = time.thread_time(), {}, ""
    try:
        regions = {name: msgspec.Raw(msgspec.json.encode(str.__str__(html))) for name, html in feed.render().items()}
    except RefusalError as refusal:
        trouble = str(refusal)
    except Exception:
        if not feed.trouble:
            log.exception("A live page could not be rendered")
        trouble = "The monitor could not read its store, and keeps trying."
    finally:
        close_old_connections()
    return regions, trouble, time.thread_time() - began


lists = Lane(share=0.04, burst=0.5, pause=0.5)
details = Lane(share=0.035, burst=1, pause=0.05)
status = Lane(share=0.005, burst=0.1, pause=0.5)
