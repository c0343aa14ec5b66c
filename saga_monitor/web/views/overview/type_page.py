"""Serves the page of a saga type."""

from typing import Any

from saga_monitor.domain.times import Micros, to_datetime
from saga_monitor.live.changes import Subject
from saga_monitor.services.definition_changes.versions import changes_between
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.failures import common_errors, failures_by_type
from saga_monitor.services.sagas.held_money import HeldMoney
from saga_monitor.services.sagas.statistics import RANGES, Window, definition_named, step_durations, trends
from saga_monitor.services.sagas.stuck_history import stuck_history
from saga_monitor.web.live.page import PageRequest, live_page, refresh_on
from saga_monitor.web.rendering import charts
from saga_monitor.web.views.overview.owners import owners_of
from saga_monitor.web.views.overview.step_rows import failure_rows, step_rows
from saga_monitor.web.views.overview.stuck_chart import stuck_chart
from saga_monitor.web.views.overview.type_summary import TypeFigures, chosen_window, type_summary
from saga_monitor.web.views.sagas.flow_map import RangeFigures, type_map


@live_page("overview/saga_type.html", refresh_on(Subject.SAGAS, Subject.LETTERS, Subject.DEFINITIONS))
def saga_type(page_request: PageRequest, name: str) -> dict[str, Any]:
    """Show one saga type's trends, its flow, and where its sagas wait, get stuck or fail."""
    definitions = active_definitions()
    definition = definition_named(definitions, name)
    name = definition.name
    span = chosen_window(page_request)
    counts = SagaCounts()
    money = HeldMoney(definitions, counts)
    figures = TypeFigures(name, span, trends(span)[name], failures_by_type(span)[name])
    changes = changes_between(definitions.types[name], span.start, span.end)
    marks = [_mark(change.number, change.applied_at, span) for change in changes]
    steps = step_rows(definitions, figures, step_durations(span, name), counts, money)
    errors = common_errors(span, name, figures.failures)
    on_map = RangeFigures(
        figures.since,
        durations={step.name: step.durations for step in steps},
        failures={step.name: step.failed for step in steps},
        outcomes=figures.trend.states,
    )
    timed_steps = [step for step in steps if step.durations.p95]
    return {
        "window": span,
        "ranges": RANGES,
        "type": type_summary(definitions, figures, counts, money, marks),
        "changes": changes,
        "definition": definition,
        "owners": owners_of(definitions, [(name, "")]),
        "retired": name not in definitions.followed,
        "map": type_map(definition, counts, on_map),
        "steps": steps,
        "has_objectives": any(step.objective for step in steps),
        "slowest": max(timed_steps, key=lambda step: step.durations.p95 or 0, default=None),
        "most_stuck": max((step for step in steps if step.stuck), key=lambda step: step.stuck, default=None),
        "failure_rows": failure_rows(definitions, figures, errors),
        "errors_since": errors.since if errors.since > span.start else None,
        "stuck_chart": stuck_chart(name, stuck_history(span, name)),
    }


def _mark(version: int, applied_at: Micros, span: Window) -> charts.Mark:
    title = f"Version {version} of the definition, applied at {to_datetime(applied_at):%Y-%m-%d %H:%M:%S} UTC"
    return charts.Mark((applied_at - span.start) / span.slot, title)
