"""Serves the overview: what needs a person, and the trends of every saga type."""

from typing import Any

from saga_monitor.live.changes import Subject
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.monitoring.health import health
from saga_monitor.services.monitoring.retired_types import retired_with_traffic
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.failures import failures_by_type
from saga_monitor.services.sagas.held_money import HeldMoney
from saga_monitor.services.sagas.statistics import RANGES, trends, window
from saga_monitor.services.sagas.waves import waves
from saga_monitor.store.metrics import RECORDS, read_counters
from saga_monitor.web.live.page import PageRequest, live_page, refresh_on
from saga_monitor.web.views.overview.attention import attention, wave_rows
from saga_monitor.web.views.overview.type_summary import TypeFigures, chosen_window, type_summary


@live_page(
    "overview/overview.html",
    refresh_on(Subject.SAGAS, Subject.LETTERS, Subject.FINDINGS, Subject.CAUSES, Subject.DEFINITIONS),
)
def overview(page_request: PageRequest) -> dict[str, Any]:
    """Show what needs a person, and the trends of every saga type."""
    span = chosen_window(page_request)
    definitions = active_definitions()
    counts = SagaCounts()
    money = HeldMoney(definitions, counts)
    monitor_health = health(definitions)
    trends_by_type = trends(span)
    failures = failures_by_type(span)
    # Like all that needs a person, a wave shows whichever range is chosen.
    recent = window("") if page_request.params.get("range") else span
    if recent == span:
        found_waves = waves(span, trends_by_type, failures)
    else:
        found_waves = waves(recent, trends(recent), failures_by_type(recent))
    record_counters = read_counters((RECORDS,))
    figures = [
        TypeFigures(name, span, trends_by_type[name], failures[name])
        for name in sorted({*definitions.followed, *counts.types})
    ]
    return {
        "window": span,
        "ranges": RANGES,
        **attention(definitions, counts, money),
        "waves": wave_rows(definitions, found_waves),
        "failures_rise": any(wave.usual for wave in found_waves),
        "health": monitor_health,
        "retired_traffic": retired_with_traffic(definitions),
        "lag": sum(topic.lag_records for topic in monitor_health.topics),
        "unmatched": sum(count for (_, _, outcome, _), count in record_counters.items() if outcome == "unmatched"),
        "unreadable": sum(count for (_, _, outcome, _), count in record_counters.items() if outcome == "unreadable"),
        "any_saga": bool(counts.types),
        "types": [type_summary(definitions, of_type, counts, money) for of_type in figures],
    }
