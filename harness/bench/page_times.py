"""Measures how long each page, list and search takes to answer."""

import time
from typing import Any

import httpx

from harness.bench.environment import percentile

_REPEATS = 20
# The 95th percentile of twenty is the second slowest, and `percentile` would round 0.95 up to the slowest.
_SECOND_SLOWEST = 0.94


def routes(store: Any, long_saga: str) -> list[str]:
    """Return the pages and API routes to time, with ids and search terms taken from the store."""
    saga_type, saga_id = store.execute("SELECT type, external_id FROM monitor_saga WHERE dead_letters > 0").fetchone()
    (term,) = store.execute("SELECT value FROM monitor_search_term LIMIT 1").fetchone()
    letter, group, step = store.execute('SELECT id, "group", step FROM monitor_letter LIMIT 1').fetchone()
    (middle,) = store.execute("SELECT (min(started_at) + max(started_at)) / 2 FROM monitor_saga").fetchone()
    lists = [
        "/sagas",
        f"/sagas?type={saga_type}",
        "/sagas?state=compensating",
        "/sagas?state=resolved",
        f"/sagas?type={saga_type}&state=failed",
        "/sagas?stuck=true",
        f"/sagas?type={saga_type}&step={step}",
        "/sagas?finding=late_success",
        f"/sagas?cursor={middle}_0",
        f"/sagas?q={term}",
        f"/sagas?q={saga_id[:2]}",
        f"/sagas?q={saga_id[:8]}",
        "/sagas?q=nothing",
        f"/sagas/{saga_type}/{saga_id}",
        "/dead-letters",
        f"/dead-letters?status=open&type={saga_type}",
        "/dead-letters?status=resolved",
        f"/dead-letters?group={group}",
        "/dead-letters?q=locked",
        "/dead-letters?q=nothing",
        f"/dead-letters/{letter}",
        "/audit",
    ]
    pages = ["/", "/?range=30d", f"/types/{saga_type}", f"/types/{saga_type}?range=30d", "/findings", "/health"]
    api = [*lists, "/dead-letter-groups", "/unreadable"]
    return [*pages, long_saga, *lists, *(f"/api/v1{route}" for route in api)]


def p95_milliseconds(browser: httpx.Client, route: str) -> float:
    """Request a route once to warm it up, and return the 95th percentile of further requests."""
    browser.get(route, follow_redirects=True).raise_for_status()
    times = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        browser.get(route, follow_redirects=True).raise_for_status()
        times.append((time.perf_counter() - began) * 1000)
    return percentile(times, _SECOND_SLOWEST)
