"""Gathers the numbers and charts of a saga type that the overview and the type's own page share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import Resolution, SagaState
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.failures import StepFailures
from saga_monitor.services.sagas.held_money import HeldMoney
from saga_monitor.services.sagas.statistics import Trend, Window, success_rate, time_text, window
from saga_monitor.web.live.page import PageRequest
from saga_monitor.web.rendering import charts
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.forms import PageForm, TextField
from saga_monitor.web.views.overview.held_up import held_up


class RangeForm(PageForm):
    """Parses the name of a range of time, which `window` checks."""

    range = TextField()


@dataclass(frozen=True)
class TypeFigures:
    """What the rollups say of one saga type within a window."""

    name: str
    window: Window
    trend: Trend
    failures: list[StepFailures]
    """The step with most comes first."""

    @property
    def since(self) -> str:
        return time_text(self.window.start)

    def url(self, **filters: str) -> str:
        """Return the URL of the list of the sagas that started within the window, and match these filters."""
        return link("sagas", type=self.name, **filters, since=self.since)


def chosen_window(page_request: PageRequest) -> Window:
    return window(RangeForm.parse(page_request.params)["range"])


def type_summary(
    definitions: ActiveDefinitions,
    figures: TypeFigures,
    counts: SagaCounts,
    money: HeldMoney,
    marks: Sequence[charts.Mark] = (),
) -> dict[str, Any]:
    """Gather a saga type's numbers and charts. Each count comes with the URL of the list of the sagas it counts."""
    name, trend = figures.name, figures.trend
    most_failed = next(iter(figures.failures), None)
    return {
        "name": name,
        "retired": name not in definitions.followed,
        "url": link("type", name),
        "in_flight": counts.count(name, OPEN_STATES),
        "in_flight_url": link("sagas", type=name, state=",".join(OPEN_STATES)),
        "stuck": counts.count(name, stuck=True),
        "stuck_url": link("sagas", type=name, stuck="true"),
        "held_up": held_up(money, name),
        "started": trend.states.total(),
        "started_url": figures.url(),
        "completed": trend.states[SagaState.COMPLETED],
        "completed_url": figures.url(outcome=SagaState.COMPLETED),
        "failed": trend.states[SagaState.FAILED],
        "failed_url": figures.url(outcome=SagaState.FAILED),
        "unknown": trend.states[SagaState.RESOLVED],
        "unknown_url": figures.url(outcome=Resolution.UNKNOWN),
        "most_failed": most_failed,
        "most_failed_url": most_failed and figures.url(failed_step=most_failed.step),
        "success": charts.percent(success_rate(trend.states)),
        "durations": trend.durations.overall,
        "throughput_chart": charts.throughput_chart(trend, marks),
        "success_chart": charts.success_chart(trend, marks),
        "duration_chart": charts.duration_chart(trend.durations, marks),
    }
