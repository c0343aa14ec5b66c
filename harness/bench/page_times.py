"""Measures how long each page, list and search takes to answer."""

import time
from typing import Any, NamedTuple
from urllib.parse import urlencode

import httpx

from harness.bench.environment import percentile
from saga_monitor.domain.times import DAY, SECOND, iso
from saga_monitor.store.columns import split_dimensions, split_names

_REPEATS = 20
# The 95th percentile of twenty is the second slowest, and `percentile` would round 0.95 up to the slowest.
_SECOND_SLOWEST = 0.94


class RouteTimes(NamedTuple):
    """How long a route took to answer, in milliseconds."""

    first: float
    """Its first request, which finds no cache filled and is not part of `p95`."""
    p95: float


def summary_routes(store: Any) -> list[str]:
    """Return the API's summaries to time: of all sagas, of a type, of a state, and of each filter of an incident."""
    saga = _failed_saga(store)
    filters = [{}, {"type": saga.type}, {"state": "failed"}, {"stuck": "true"}, *_incident_filters(store)]
    return [f"/api/v1/saga-summary?{urlencode(params)}" for params in filters]


def routes(store: Any) -> list[str]:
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
        *(f"/sagas?{urlencode(params)}" for params in _incident_filters(store)),
        "/sagas?sort=amount",
        "/sagas?sort=waiting",
        "/sagas?stuck=true&sort=amount",
        f"/sagas?type={saga_type}&state=failed&sort=amount",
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
    return [*pages, *lists, *(f"/api/v1{route}" for route in api)]


class _FailedSaga(NamedTuple):
    type: str
    failed_step: str
    error_group: str
    dimensions: str | None


def _failed_saga(store: Any) -> _FailedSaga:
    """Return a saga that failed with an error, and that has as many dimensions as any."""
    query = f"""
        SELECT {", ".join(_FailedSaga._fields)} FROM monitor_saga WHERE state = 'failed' AND error_group IS NOT NULL
        ORDER BY cardinality(string_to_array(dimensions, ',')) DESC NULLS LAST, id LIMIT 1
    """
    return _FailedSaga(*store.execute(query).fetchone())


def _incident_filters(store: Any) -> list[dict[str, str]]:
    """Return the filters to which the overview and a summary lead, with values taken from the store."""
    saga = _failed_saga(store)
    stuck_type, at_steps = store.execute(
        "SELECT type, at_steps FROM monitor_saga WHERE stuck AND at_steps <> '' LIMIT 1"
    ).fetchone()
    at_step = {"type": stuck_type, "step": split_names(at_steps)[0]}
    (latest,) = store.execute("SELECT max(started_at) FROM monitor_saga").fetchone()
    # This is inside a minute that has sagas, so that no rollup begins there.
    since = {"since": iso(latest - 2 * DAY - 10 * SECOND)}
    failed = {"type": saga.type, "state": "failed"}
    values = [{f"field.{field}": value} for field, value in split_dimensions(saga.dimensions).items()]
    return [
        at_step,
        at_step | {"stuck": "true"},
        since,
        failed | since,
        {"type": saga.type, "failed_step": saga.failed_step},
        {"type": saga.type, "failed_step": saga.failed_step, "error": saga.error_group},
        {"waiting": "5m"},
        {"stuck_since": iso(latest - 3 * DAY), "stuck_until": iso(latest - 2 * DAY)},
        *values,
        *(failed | value for value in values),
    ]


def time_route(browser: httpx.Client, route: str) -> RouteTimes:
    """Request a route once to warm it up, and then often enough for a percentile."""
    times = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        browser.get(route, follow_redirects=True).raise_for_status()
        times.append((time.perf_counter() - began) * 1000)
    return RouteTimes(times[0], percentile(times[1:], _SECOND_SLOWEST))
