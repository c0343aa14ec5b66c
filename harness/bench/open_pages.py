"""Simulates open pages, which to the server are signed-in websockets that read all that they are sent."""

import asyncio
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle, islice
from urllib.parse import quote

import httpx
from websockets.asyncio.client import connect

from harness.monitor import Monitor
from harness.servers import wait_until

PAGES = 100


@dataclass
class PageStats:
    """What the simulated pages have seen so far."""

    connected: int = 0
    messages: int = 0
    failures: list[BaseException] = field(default_factory=list)


@contextmanager
def signed_in(monitor: Monitor) -> Iterator[httpx.Client]:
    """Yield an HTTP client that has a session, as a browser does."""
    with httpx.Client(base_url=monitor.url, timeout=120) as browser:
        browser.get(monitor.sign_in_link)
        browser.get("/").raise_for_status()
        yield browser


def usual_pages(saga_types: Sequence[str], saga_pages: Sequence[str]) -> list[str]:
    """Return `PAGES` paths: lists and overviews, which many people share, and single sagas, which each has alone."""
    shared = ["/", "/", "/sagas", "/sagas?stuck=true", "/dead-letters", "/health"]
    shared += [f"/types/{name}" for name in saga_types] + [f"/sagas?type={name}" for name in saga_types]
    return [*islice(cycle(shared), PAGES - len(saga_pages)), *saga_pages]


@contextmanager
def pages_open(monitor: Monitor, browser: httpx.Client, pages: Sequence[str]) -> Iterator[PageStats]:
    """Keep the pages open during the block. Afterwards raise if one failed, or if none got an update."""
    stats = PageStats()
    stop = threading.Event()
    cookie = {"Cookie": "; ".join(f"{name}={value}" for name, value in browser.cookies.items())}

    async def watch(page: str) -> None:
        url = f"ws://127.0.0.1:{monitor.port}/ws/pages?page={quote(page, safe='')}"
        async with connect(url, additional_headers=cookie, max_size=None, open_timeout=120) as socket:
            await socket.recv()
            stats.connected += 1
            while True:
                await socket.recv(decode=False)
                stats.messages += 1

    async def watch_all() -> None:
        tasks = [asyncio.create_task(watch(page)) for page in pages]
        await asyncio.to_thread(stop.wait)
        stats.failures += [error for task in tasks if task.done() and (error := task.exception())]

    thread = threading.Thread(target=asyncio.run, args=[watch_all()])
    thread.start()
    try:
        wait_until(lambda: stats.connected == len(pages), "every page to connect")
        yield stats
    finally:
        stop.set()
        thread.join()
    if stats.failures or not stats.messages:
        raise RuntimeError(f"the open pages got {stats.messages} updates, and failed with {stats.failures[:3]}")
