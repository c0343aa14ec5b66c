"""The route that gives the figures of the overview and of the saga types' pages."""

from django.http import HttpRequest
from ninja import Field, Query, Router, Schema

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.money import totals_text
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import SECOND
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.failures import CommonErrors, StepFailures, common_errors, failures_by_type
from saga_monitor.services.sagas.held_money import HeldMoney
from saga_monitor.services.sagas.statistics import (
    RANGES,
    DurationTrend,
    Window,
    definition_named,
    step_durations,
    success_rate,
    time_text,
    trends,
    window,
)
from saga_monitor.services.sagas.stuck_history import stuck_history
from saga_monitor.services.sagas.waves import waves
from saga_monitor.web.schemas.statistics import (
    DurationsObject,
    ErrorCount,
    HeldObject,
    Statistics,
    StepStatistics,
    StuckSlot,
    TypeStatistics,
    WaveObject,
    seconds,
)

router = Router(tags=["statistics"])


class StatisticsQuery(Schema):
    type: str = Field("", description="One saga type. By default, all.")
    range: str = Field("", description=f"One of {', '.join(RANGES)}. By default, the one that the overview shows.")


@router.get("/statistics", response=Statistics, operation_id="get_statistics")
def get_statistics(request: HttpRequest, query: Query[StatisticsQuery]) -> Statistics:
    """Give each saga type's success rate, money held up, failures by step, and stuck sagas over time."""
    definitions = active_definitions()
    span = window(query.range)
    named = [definition_named(definitions, query.type)] if query.type else definitions.known.values()
    snapshot = _Snapshot(definitions, span)
    return Statistics(
        range=span.name,
        since=time_text(span.start),
        until=time_text(span.end),
        slot_seconds=span.slot // SECOND,
        types=[snapshot.of_type(definition) for definition in sorted(named, key=lambda each: each.name)],
    )


class _Snapshot:
    """Reads once what all the saga types' figures share."""

    def __init__(self, definitions: ActiveDefinitions, span: Window) -> None:
        self._span = span
        self._counts = SagaCounts()
        self._money = HeldMoney(definitions, self._counts)
        self._trends = trends(span)
        self._failures = failures_by_type(span)
        self._waves = waves(span, self._trends, self._failures)

    def of_type(self, definition: Definition) -> TypeStatistics:
        name, money = definition.name, self._money
        trend = self._trends[name]
        errors = common_errors(self._span, name, self._failures[name])
        return TypeStatistics(
            type=name,
            started=trend.states.total(),
            completed=trend.states[SagaState.COMPLETED],
            failed=trend.states[SagaState.FAILED],
            unknown_outcome=trend.states[SagaState.RESOLVED],
            success_rate=success_rate(trend.states),
            durations=DurationsObject.from_durations(trend.durations.overall),
            in_flight=self._counts.count(name, OPEN_STATES),
            stuck=self._counts.count(name, stuck=True),
            stuck_money=HeldObject.from_held(money.stuck(name)),
            dead_letter_money=HeldObject.from_held(money.with_letters(name)),
            amounts_at_risk=totals_text(money.at_risk(name)),
            waves=[WaveObject.from_wave(wave) for wave in self._waves if wave.type == name],
            errors_since=time_text(errors.since),
            steps=self._steps(definition, errors),
            stuck_by_slot=[StuckSlot.from_span(slot) for slot in stuck_history(self._span, name).slots],
        )

    def _steps(self, definition: Definition, errors: CommonErrors) -> list[StepStatistics]:
        """Describe the definition's steps, and then any of an older version that had failures."""
        saga_type = definition.name
        durations = step_durations(self._span, saga_type)
        failures = {each.step: each for each in self._failures[saga_type]}

        def of_step(name: str) -> StepStatistics:
            timed = durations.get(name) or DurationTrend.empty(self._span)
            failed = failures.get(name) or StepFailures(name, [0] * self._span.slots)
            objective = definition.steps[name].objective if name in definition.steps else None
            return StepStatistics(
                step=name,
                owner=definition.owner_of(name) or None,
                runbook=definition.runbook_of(name) or None,
                durations=DurationsObject.from_durations(timed.overall),
                objective_seconds=seconds(objective),
                objective_status=timed.overall.against(objective) if objective else None,
                stuck=self._counts.count(saga_type, (), name, stuck=True),
                stuck_money=HeldObject.from_held(self._money.stuck(saga_type, (), name)),
                failures=failed.count,
                failure_kinds=dict(failed.kinds),
                errors=[ErrorCount(error=error.group, count=error.count) for error in errors.by_step.get(name, ())],
                failures_by_slot=failed.slots,
                p95_seconds_by_slot=[seconds(slot.p95) for slot in timed.slots],
            )

        return [of_step(name) for name in dict.fromkeys([*definition.steps, *failures])]
