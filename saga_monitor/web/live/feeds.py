"""Renders each watched page once for all its viewers, within a bounded share of the time.

A feed is one page that is being watched. A lane renders its feeds one after another, and is rate-limited like a token
bucket, so that no number of open pages can take the processor from ingest and the API.
"""

import asyncio
import contextlib
import contextvars
import logging
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
from django.db import close_old_connections

from saga_monitor.live.changes import Changes
from saga_monitor.live.hub import hub
from saga_monitor.services.errors import RefusalError

logger = logging.getLogger(__name__)

STORE_TROUBLE = "The monitor could not read its store, and keeps trying."

# Roughly what it costs to send an update to one viewer.
_SECONDS_PER_MESSAGE = 1e-4
_SECONDS_PER_BYTE = 2e-9
# Sending may take this share of the time. At a lane's own share, a crowd on one page would hold up every other page.
_SENDING_SHARE = 0.2
# A render costs at least this part of its wall time: a wait may be the database at work, or only another thread's turn.
_WALL_TIME_WEIGHT = 0.1
# However long one render has waited, that costs at most this part of the burst.
_MAX_WAIT_SHARE = 0.5
# A periodic refresh may use only this part of the burst, which leaves the most of it for real changes.
_REFRESH_BURST_SHARE = 0.25
# A feed that has missed this many periodic refreshes is as urgent as a changed one, so that it is never starved.
_MAX_MISSED_REFRESHES = 12
# A render that failed is tried again after this long.
_RETRY_SECONDS = 1.0
# Nothing wakes a lane when a viewer turns out to be reading, so it looks at least this often.
_MAX_SLEEP_SECONDS = 0.5


@dataclass(eq=False)
class Feed:
    """The latest render of one page, which all its viewers share."""

    render: Callable[[], dict[str, str]]
    """Returns the HTML of each region."""
    concerned: Callable[[Changes], bool]
    """Says whether these changes may alter the page."""
    refresh: float = 10.0
    """Changes are only hints, so the page is also rendered after this many seconds without one."""
    viewers: dict[asyncio.Event, Callable[[], bool]] = field(default_factory=dict)
    """Each viewer's event, with the function that says whether that viewer is known to read what it is sent."""
    regions: dict[str, msgspec.Raw] = field(default_factory=dict)
    """Each region's HTML as a JSON string. A region that has not changed stays the same object."""
    trouble: str = ""
    """Why the latest render failed, as a sentence for the viewers."""
    dirty: bool = True
    """Whether the page may have changed since the latest render began."""
    rendered_at: float = float("-inf")
    """When the latest finished render began."""


class _Turn(NamedTuple):
    """A feed's place in its lane's queue. The smallest goes first."""

    starts_at: float
    can_wait: bool
    due_at: float


class _Render(NamedTuple):
    regions: dict[str, msgspec.Raw]
    trouble: str
    cpu_seconds: float


class Lane:
    """Renders feeds that share one thread and one allowance of time. The feed that has waited longest goes first.

    It works for `share` of the time on average, and for up to `burst` seconds on end. A feed rests for at least
    `pause` seconds between renders.
    """

    def __init__(self, share: float, burst: float, pause: float) -> None:
        self._share = share
        self._burst = burst
        self._pause = pause
        self._feeds: dict[Hashable, Feed] = {}
        self._executor = ThreadPoolExecutor(max_workers=1, thread_name_prefix="pages")
        self._running: tuple[asyncio.Task[None], asyncio.Event] | None = None
        """The lane's task and the event that wakes it, while any feed is watched."""
        self._paid_off_at = float("-inf")
        """When the lane's share of the time will have paid for all the work that it has done."""

    @contextlib.contextmanager
    def watching(
        self, key: Hashable, new_feed: Feed, viewer: asyncio.Event, is_reading: Callable[[], bool] = lambda: True
    ) -> Iterator[Feed]:
        """Watch the feed with this key for the length of the block, and set `viewer` after each render.

        `new_feed` is used only if nobody watches that key yet. A feed none of whose viewers `is_reading` gets only
        the time that the others leave.
        """
        feed = self._feeds.setdefault(key, new_feed)
        feed.viewers[viewer] = is_reading
        feed.dirty = True
        if self._running is None:
            wake = asyncio.Event()
            # The task serves every viewer, so it must not inherit the context of this one.
            self._running = (asyncio.create_task(self._run(wake), context=contextvars.Context()), wake)
        task, wake = self._running
        wake.set()
        try:
            yield feed
        finally:
            del feed.viewers[viewer]
            if not feed.viewers:
                del self._feeds[key]
            if not self._feeds:
                task.cancel()
                self._running = None

    async def _run(self, wake: asyncio.Event) -> None:
        """Render each feed when its turn comes, until the task is cancelled."""

        def mark_dirty(changes: Changes) -> None:
            for feed in self._feeds.values():
                if not feed.dirty and (changes.resync or feed.concerned(changes)):
                    feed.dirty = True
                    wake.set()

        with hub.listening(mark_dirty):
            while True:
                wake.clear()
                now = time.monotonic()
                feed = self._next_feed(now)
                delay = self._turn(feed, now).starts_at - now
                if delay > 0:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(min(delay, _MAX_SLEEP_SECONDS)):
                            await wake.wait()
                else:
                    debt = await self._refresh(feed)
                    self._paid_off_at = max(self._paid_off_at, time.monotonic()) + debt

    def _next_feed(self, now: float) -> Feed:
        return min(self._feeds.values(), key=lambda feed: self._turn(feed, now))

    def _turn(self, feed: Feed, now: float) -> _Turn:
        """Work out when a feed may be rendered: once it is due, and the lane can afford it."""
        is_overdue = now > feed.rendered_at + _MAX_MISSED_REFRESHES * feed.refresh
        is_urgent = feed.dirty or is_overdue
        credit = self._burst / self._share
        if feed.trouble == STORE_TROUBLE:
            due_at = feed.rendered_at + _RETRY_SECONDS
        elif is_urgent:
            due_at = feed.rendered_at + self._pause
        else:
            due_at = feed.rendered_at + feed.refresh
        is_read = any(is_reading() for is_reading in feed.viewers.values())
        if not (is_read and (is_urgent or feed.trouble == STORE_TROUBLE)):
            credit *= _REFRESH_BURST_SHARE
        affordable_at = self._paid_off_at - credit
        return _Turn(max(now, due_at, affordable_at), not (is_urgent and is_read), due_at)

    async def _refresh(self, feed: Feed) -> float:
        """Render a feed and wake its viewers. Return how long it takes the lane to pay for that."""
        feed.dirty = False
        started_at = time.monotonic()
        render = await asyncio.get_running_loop().run_in_executor(self._executor, _render, feed)
        changed = {name: region for name, region in render.regions.items() if feed.regions.get(name) != region}
        feed.regions |= changed
        feed.trouble = render.trouble
        feed.rendered_at = started_at
        # A viewer whose event is still set is held up by its client, and will be sent nothing now.
        woken = [viewer for viewer in feed.viewers if not viewer.is_set()]
        for viewer in woken:
            viewer.set()

        wall_seconds = time.monotonic() - started_at
        # A wait for a store that was away is no work, and must not keep the lane idle long after its return.
        waiting_cost = 0 if render.trouble else min(wall_seconds * _WALL_TIME_WEIGHT, self._burst * _MAX_WAIT_SHARE)
        debt = max(render.cpu_seconds, waiting_cost) / self._share
        if changed:
            changed_bytes = sum(map(len, changed.values()))
            debt += (_SECONDS_PER_MESSAGE + _SECONDS_PER_BYTE * changed_bytes) * len(woken) / _SENDING_SHARE
        return debt


def _render(feed: Feed) -> _Render:
    """Render a feed in the lane's thread. A failure gives no regions, so the viewers keep those that they have."""
    cpu_before = time.thread_time()
    regions = {}
    trouble = ""
    try:
        regions = {name: _to_json(html) for name, html in feed.render().items()}
    except RefusalError as refusal:
        trouble = str(refusal)
    except Exception:
        if not feed.trouble:
            logger.exception("A live page could not be rendered")
        trouble = STORE_TROUBLE
    finally:
        close_old_connections()
    return _Render(regions, trouble, time.thread_time() - cpu_before)


def _to_json(html: str) -> msgspec.Raw:
    # msgspec refuses a subclass of str, and `str()` of Django's SafeString is still a SafeString.
    return msgspec.Raw(msgspec.json.encode(str.__str__(html)))


# Together the lanes render for at most 8% of the time. Each kind of page has its own, so none queues behind another.
lists = Lane(share=0.04, burst=0.5, pause=0.5)
"""Renders the pages about many things, which change all the time."""
details = Lane(share=0.035, burst=1, pause=0.05)
"""Renders the pages about one thing, whose rare changes should show at once."""
status = Lane(share=0.005, burst=0.1, pause=0.5)
"""Renders the warning that every page carries while the monitor is not current."""
