"""The overview, and each saga type's page."""

from typing import Any

from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.times import iso
from saga_monitor.services.dead_letters.groups import letter_groups, waiting_totals
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.monitoring.health import health
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.services.sagas.findings import finding_counts
from saga_monitor.services.sagas.statistics import RANGES, Durations, Trend, Window, step_durations, trends, window
from saga_monitor.store.metrics import RECORDS, read_counters
from saga_monitor.web.live.page import PageRequest, live_page, on
from saga_monitor.web.rendering import charts
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.sagas.flow_map import FORWARD, type_map
from saga_monitor.web.views.sagas.sentences import finding_title

_MOST_ROWS = 4


@live_page("overview.html", on("sagas", "letters", "findings"))
def overview(page_request: PageRequest) -> dict[str, Any]:
    span, standing, state = window(page_request.get("range")), SagaCounts(), health(active_definitions())
    by_type, places = trends(span), standing.stuck_by_step()
    letters, causes = waiting_totals()
    findings = [count for count in finding_counts() if count.new]
    records = read_counters((RECORDS,))
    names = sorted({*active_definitions().followed, *standing.types})
    return {
        "window": span,
        "ranges": RANGES,
        "no_step": NO_STEP,
        "stuck": standing.count(stuck=True),
        "places": places[:_MOST_ROWS],
        "more_places": len(places) - _MOST_ROWS,
        "letters": letters,
        "causes": letter_groups(_MOST_ROWS),
        "more_causes": causes - _MOST_ROWS,
        "new_findings": sum(count.new for count in findings),
        "findings": [(count, finding_title(count.kind)) for count in findings[:_MOST_ROWS]],
        "more_findings": len(findings) - _MOST_ROWS,
        "health": state,
        "lag": sum(topic.lag_records for topic in state.topics),
        "unmatched": sum(count for key, count in records.items() if key[2] == "unmatched"),
        "unreadable": sum(count for key, count in records.items() if key[2] == "unreadable"),
        "any_saga": bool(standing.types),
        "types": [_figures(name, by_type[name], span, standing) for name in names],
    }


@live_page("type.html", on("sagas"))
def saga_type(page_request: PageRequest, name: str) -> dict[str, Any]:
    definition = active_definitions().known.get(name)
    if definition is None:
        raise NotFoundError(f"No saga type is named {name!r}.")
    span, standing = window(page_request.get("range")), SagaCounts()
    durations = step_durations(span, name)
    slowest = max((took.p95 or 0 for took in durations.values()), default=0)
    steps: list[dict[str, Any]] = [
        {
            "name": step.name,
            "timeout": step.timeout,
            "took": (took := durations.get(step.name, Durations())),
            "p50_share": round((took.p50 or 0) / (slowest or 1) * 100),
            "p95_share": round((took.p95 or 0) / (slowest or 1) * 100),
            "waiting": standing.count(name, FORWARD, step.name),
            "undoing": standing.count(name, ("compensating",), step.name),
            "stuck": standing.count(name, (), step.name, stuck=True),
            "failed": standing.count(name, ("failed",), step.name),
        }
        for step in definition.steps.values()
    ]
    return {
        "window": span,
        "ranges": RANGES,
        "type": _figures(name, trends(span)[name], span, standing),
        "retired": name not in active_definitions().followed,
        "map": type_map(definition, standing, durations),
        "steps": steps,
        "slowest": next((step for step in steps if step["took"].p95 == slowest), None),
        "most_failed": max((step for step in steps if step["failed"]), key=lambda step: step["failed"], default=None),
        "most_stuck": max((step for step in steps if step["stuck"]), key=lambda step: step["stuck"], default=None),
    }


def _figures(name: str, trend: Trend, span: Window, standing: SagaCounts) -> dict[str, Any]:
    since = iso(max(span.start, 0))
    return {
        "name": name,
        "url": link("type", name),
        "in_flight": standing.count(name, OPEN_STATES),
        "in_flight_url": link("sagas", type=name, state=",".join(OPEN_STATES)),
        "stuck": standing.count(name, stuck=True),
        "stuck_url": link("sagas", type=name, stuck="true"),
        "started": trend.states.total(),
        "started_url": link("sagas", type=name, since=since),
        "completed": trend.states["completed"],
        "completed_url": link("sagas", type=name, state="completed", since=since),
        "failed": trend.states["failed"],
        "failed_url": link("sagas", type=name, state="failed", since=since),
        "success": charts.percent(charts.success_rate(trend.states)),
        "durations": trend.durations,
        "throughput_chart": charts.throughput_chart(trend),
        "success_chart": charts.success_chart(trend),
        "duration_chart": charts.duration_chart(trend),
    }
