"""Builds the rows of a saga type's page that are about its steps: their figures, and why sagas fail at them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from saga_monitor.domain.blame import FAILURE_WORDS
from saga_monitor.domain.definition import Step
from saga_monitor.domain.root_errors import without_package
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.failures import CommonError, CommonErrors, StepFailures
from saga_monitor.services.sagas.held_money import Held, HeldMoney
from saga_monitor.services.sagas.statistics import Durations, DurationTrend, ObjectiveStatus, time_text
from saga_monitor.web.rendering import charts
from saga_monitor.web.rendering.badges import badge
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import first_line
from saga_monitor.web.views.overview.owners import Owner, owners_of
from saga_monitor.web.views.overview.type_summary import TypeFigures
from saga_monitor.web.views.sagas.flow_map import FORWARD_STATES, step_tags

_OBJECTIVE_BADGES = {
    ObjectiveStatus.MET: badge("done", "met"),
    ObjectiveStatus.MISSED: badge("halted", "missed"),
    ObjectiveStatus.TOO_CLOSE: badge("uncertain", "too close to tell"),
    ObjectiveStatus.NOT_MEASURED: badge("skipped", "not measured"),
}
# A step is timed once it answers, so its p95 leaves out just the sagas that have waited longest.
_MET_BUT_STUCK = badge("uncertain", "met by those that answered")


@dataclass(frozen=True)
class StepRow:
    """Holds one row of a saga type's table of steps."""

    name: str
    tags: list[str]
    owners: tuple[Owner, ...]
    timeout: Micros
    durations: Durations
    p50_percent: int
    """This and `p95_percent` are in percent of the slowest step's p95."""
    p95_percent: int
    duration_chart: str
    objective: Micros | None
    objective_badge: str
    waiting: int
    compensating: int
    stuck: int
    held: Held | None
    failed: int
    failed_url: str
    failure_chart: str


class CountedLink(NamedTuple):
    """Some sagas, with words for them and the URL of their list."""

    sagas: int
    text: str
    url: str


@dataclass(frozen=True)
class FailureRow:
    """Holds the rollbacks that are put down to one step."""

    step: str
    count: int
    url: str
    share: str
    """Of the sagas that started."""
    owners: tuple[Owner, ...]
    reasons: list[CountedLink]
    errors: list[CountedLink]


def step_rows(
    definitions: ActiveDefinitions,
    figures: TypeFigures,
    durations: Mapping[str, DurationTrend],
    counts: SagaCounts,
    money: HeldMoney,
) -> list[StepRow]:
    """Return a row for each step of the definition. The steps' charts of failures share one scale."""
    saga_type, span = figures.name, figures.window
    slowest_p95 = max((trend.overall.p95 or 0 for trend in durations.values()), default=0)
    failures = {each.step: each.slots for each in figures.failures}
    most_in_a_slot = max(map(max, failures.values()), default=0)

    def percent_of_slowest(duration: Micros | None) -> int:
        return round((duration or 0) / (slowest_p95 or 1) * 100)

    def row(step: Step) -> StepRow:
        timed = durations.get(step.name) or DurationTrend.empty(span)
        failed = failures.get(step.name) or [0] * span.slots
        is_overdue = counts.count(saga_type, FORWARD_STATES, step.name, stuck=True) > 0
        return StepRow(
            name=step.name,
            tags=step_tags(step),
            owners=owners_of(definitions, [(saga_type, step.name)]),
            timeout=step.timeout,
            durations=timed.overall,
            p50_percent=percent_of_slowest(timed.overall.p50),
            p95_percent=percent_of_slowest(timed.overall.p95),
            duration_chart=charts.duration_chart(timed, objective=step.objective),
            objective=step.objective,
            objective_badge=_objective_badge(step, timed.overall, is_overdue=is_overdue),
            waiting=counts.count(saga_type, FORWARD_STATES, step.name),
            compensating=counts.count(saga_type, (SagaState.COMPENSATING,), step.name),
            stuck=counts.count(saga_type, (), step.name, stuck=True),
            held=money.stuck(saga_type, (), step.name),
            failed=sum(failed),
            failed_url=figures.url(failed_step=step.name),
            failure_chart=charts.failure_chart(failed, figures.trend, most_in_a_slot),
        )

    return [row(step) for step in definitions.known[saga_type].steps.values()]


def _objective_badge(step: Step, durations: Durations, *, is_overdue: bool) -> str:
    if step.objective is None:
        return ""
    status = durations.against(step.objective)
    return _MET_BUT_STUCK if status == ObjectiveStatus.MET and is_overdue else _OBJECTIVE_BADGES[status]


def failure_rows(definitions: ActiveDefinitions, figures: TypeFigures, errors: CommonErrors) -> list[FailureRow]:
    """Return a row for each step that had failures, also one of an older version, the one with most first."""

    def error_link(step: str, error: CommonError) -> CountedLink:
        url = link("sagas", type=figures.name, failed_step=step, error=error.group, since=time_text(errors.since))
        return CountedLink(error.count, first_line(without_package(error.text)), url)

    def row(failures: StepFailures) -> FailureRow:
        step = failures.step
        return FailureRow(
            step=step,
            count=failures.count,
            url=figures.url(failed_step=step),
            share=charts.percent(failures.count / max(figures.trend.states.total(), failures.count)),
            owners=owners_of(definitions, [(figures.name, step)]),
            reasons=[
                CountedLink(count, FAILURE_WORDS[kind], figures.url(failed_step=step, failure_kind=kind))
                for kind, count in failures.kinds.most_common()
            ],
            errors=[error_link(step, error) for error in errors.by_step.get(step, ())],
        )

    return [row(failures) for failures in figures.failures]
