"""Lays out a saga's steps and compensations as bars on one axis of Kafka time, each against its deadline."""

from collections.abc import Iterator
from dataclasses import dataclass

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.states import StepStatus
from saga_monitor.domain.times import MILLISECOND, Micros, describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.web.rendering.badges import badge_style

_AXIS_INTERVALS = 4
"""`saga.css` draws a grid line at every quarter of the axis."""

_MAX_AXIS_STRETCH = 2
"""An open saga's axis grows with the clock, up to this many times the way to its deadline.

Without a limit, a saga that has been stuck for a day would squeeze its steps into one pixel.
"""


@dataclass(frozen=True)
class Bar:
    """Holds one row of the waterfall. Its positions and widths are in percent of the axis."""

    step: str
    is_compensation: bool
    status: str
    tone: str
    left: str
    width: str
    deadline: str | None
    overdue: str | None
    """The width of the part that lies past the deadline."""
    running: bool
    duration: Micros | None
    allowed: Micros


@dataclass(frozen=True)
class Waterfall:
    bars: list[Bar]
    ticks: list[str]
    truncated: bool
    """Whether what is still running goes on past the end of the axis."""


@dataclass(frozen=True)
class _Interval:
    """Says when a step or its compensation ran. A time is None where no record tells it."""

    step: str
    status: str
    began: Micros | None
    ended: Micros | None
    timeout: Micros
    is_compensation: bool = False


@dataclass(frozen=True)
class _Axis:
    start: Micros
    length: Micros

    @property
    def end(self) -> Micros:
        return self.start + self.length

    def percent(self, duration: Micros) -> str:
        return f"{max(duration, 0) / self.length * 100:.2f}"


def waterfall(definition: Definition, verdict: Verdict, now: Micros) -> Waterfall:
    """Lay out the saga's steps in order, and then its compensations in the order in which they are due."""
    start = verdict.started_at
    length = max(verdict.deadline or verdict.progress_at, start + MILLISECOND) - start
    truncated = False
    if verdict.deadline is not None:
        max_length = _MAX_AXIS_STRETCH * length
        truncated = now - start > max_length
        length = min(max(length, now - start), max_length)
    axis = _Axis(start, length)

    intervals = [*_step_intervals(definition, verdict), *_compensation_intervals(definition, verdict)]
    ticks = [describe_span(length * tick // _AXIS_INTERVALS) for tick in range(1, _AXIS_INTERVALS + 1)]
    return Waterfall([_bar(interval, axis, verdict, now) for interval in intervals], ["0", *ticks], truncated)


def _bar(interval: _Interval, axis: _Axis, verdict: Verdict, now: Micros) -> Bar:
    """Place an interval on the axis. One with a missing time is drawn as a point at the nearest time that is known."""
    is_awaited = verdict.deadline is not None and interval.step in verdict.shape.waiting
    running = is_awaited and interval.began is not None and interval.ended is None
    began = interval.began or interval.ended or verdict.progress_at
    ended = interval.ended or (now if running else began)
    deadline = verdict.deadline if running and verdict.deadline else began + interval.timeout

    is_timed = interval.began is not None and (running or interval.ended is not None)
    # A running step is overdue only once its saga is flagged, since the monitor itself may be behind the clock.
    is_overdue = is_timed and ended > deadline and (verdict.stuck or not running)
    is_abandoned = interval.began and not interval.ended and not running
    status = "no answer" if is_abandoned else interval.status
    drawn_until = min(ended, axis.end)
    return Bar(
        step=interval.step,
        is_compensation=interval.is_compensation,
        status=status,
        tone=badge_style(status).tone,
        left=axis.percent(began - axis.start),
        width=axis.percent(drawn_until - began),
        deadline=axis.percent(deadline - axis.start) if is_timed and deadline <= axis.end else None,
        overdue=axis.percent(drawn_until - deadline) if is_overdue else None,
        running=running,
        duration=ended - began if is_timed else None,
        allowed=deadline - began,
    )


def _step_intervals(definition: Definition, verdict: Verdict) -> Iterator[_Interval]:
    """Yield an interval for each step that has answered, has been started or is awaited."""
    signals = verdict.signals
    shape = verdict.shape
    beginnings = {name: began for name, began, _ in step_spans(definition, signals)}
    for name, step in definition.steps.items():
        completion = signals.get(step.slots["completed"])
        if name in shape.completed and not completion:
            continue  # A later step implies that it completed, and no record says when.
        began = beginnings.get(name)
        # A step that was started again after a failure is waiting for a new answer.
        failure = None if shape.steps[name] == StepStatus.EXECUTING else signals.get(step.slots["failed"])
        answer = completion or failure
        is_awaited = name in shape.waiting and name not in shape.owed
        if answer:
            status = StepStatus.COMPLETED if completion else StepStatus.FAILED
            yield _Interval(name, status, began, max(answer.first_kafka, began or 0), step.timeout)
        elif step.slots["started"] in signals or is_awaited:
            yield _Interval(name, "waiting", began or verdict.progress_at, None, step.timeout)


def _compensation_intervals(definition: Definition, verdict: Verdict) -> Iterator[_Interval]:
    """Yield an interval for each compensation that is owed, requested or confirmed, from the last step to the first."""
    signals = verdict.signals

    def interval(name: str, status: str, began: Micros | None, ended: Micros | None) -> _Interval:
        return _Interval(name, status, began, ended, definition.compensation_timeout, is_compensation=True)

    for name, step in reversed(definition.steps.items()):
        request = signals.get(step.slots["compensating"])
        confirmation = signals.get(step.slots["compensated"])
        if name in verdict.shape.owed:
            if request:
                yield interval(name, StepStatus.COMPENSATING, request.first_kafka, None)
            elif "compensating" not in step.signals and name in verdict.shape.at:
                # It has no command to wait for, so it is under way as soon as its turn has come.
                yield interval(name, StepStatus.COMPENSATING, verdict.progress_at, None)
            else:
                yield interval(name, "owed", None, None)
        elif confirmation:
            ended = confirmation.first_kafka
            # With no command to go by, it began with the last thing that happened before it.
            earlier = (seen.first_kafka for seen in signals.values() if seen.first_kafka < ended)
            began = min(request.first_kafka, ended) if request else max(earlier, default=None)
            yield interval(name, StepStatus.COMPENSATED, began, ended)
        elif request:
            yield interval(name, StepStatus.COMPENSATED, None, request.first_kafka)
