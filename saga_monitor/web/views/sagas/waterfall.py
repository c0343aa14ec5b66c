"""Lays out a saga's steps and compensations as bars on one axis of Kafka time, each against its deadline."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from saga_monitor.domain.arrivals import arrived
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, FORWARD_SIGNALS, Definition, Step
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.outages import Outages
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros, describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.web.rendering.badges import badge_style
from saga_monitor.web.views.sagas.progress import Forward, Progress, SagaProgress, Undo

_AXIS_INTERVALS = 4
"""`saga.css` draws a grid line at every quarter of the axis."""

_MAX_AXIS_STRETCH = 2
"""An open saga's axis grows with the clock, up to this many times the way to its deadline.

Without a limit, a saga that has been stuck for a day would squeeze its steps into one pixel.
"""

_MIN_DELAY_NAMED = SECOND
"""A deadline that is put off by less needs no explanation. Parallel steps are always asked a moment apart."""


@dataclass(frozen=True)
class Bar:
    """Holds one row of the waterfall. Its positions and widths are in percent of the axis."""

    step: str
    """Empty for the bar of the whole saga."""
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
    """Its own timeout or, for the whole saga, its type's `deadline`."""
    share: str = ""
    """How many of its items are done."""
    counted_from: Micros = 0
    """How far into the bar came the last progress, from which `allowed` counts."""
    kafka_away: Micros = 0
    """By how much outages of Kafka have put its deadline off."""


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
    share: str = ""
    progress_at: Micros = 0
    """From when its timeout counts, where that is later than `began`."""


@dataclass(frozen=True)
class _Axis:
    start: Micros
    length: Micros

    @property
    def end(self) -> Micros:
        return self.start + self.length

    def percent(self, duration: Micros) -> str:
        return f"{max(duration, 0) / self.length * 100:.2f}"


def waterfall(
    definition: Definition, verdict: Verdict, progress: SagaProgress, now: Micros, outages: Outages
) -> Waterfall:
    """Lay out the saga's steps in order, and then its compensations in the order in which they are due.

    Where its type has a `deadline`, a last bar shows the whole saga against that.
    """
    start = verdict.started_at
    length = max(verdict.deadline or 0, verdict.progress_at, start + MILLISECOND) - start
    truncated = False
    if verdict.deadline is not None:
        max_length = _MAX_AXIS_STRETCH * length
        truncated = now - start > max_length
        length = min(max(length, now - start), max_length)
    axis = _Axis(start, length)

    intervals = [
        *_step_intervals(definition, verdict, progress),
        *_compensation_intervals(definition, verdict, progress),
    ]
    bars = [_bar(interval, axis, verdict, now, outages) for interval in intervals]
    if definition.deadline is not None and verdict.state != SagaState.RESOLVED:
        bars.append(_saga_bar(definition.deadline, axis, verdict, now, outages))
    if "id_reused" in verdict.findings:
        bars = [replace(bar, tone="calm") for bar in bars]
    ticks = [describe_span(length * tick // _AXIS_INTERVALS) for tick in range(1, _AXIS_INTERVALS + 1)]
    return Waterfall(bars, ["0", *ticks], truncated)


def _bar(interval: _Interval, axis: _Axis, verdict: Verdict, now: Micros, outages: Outages) -> Bar:
    """Place an interval on the axis. One with a missing time is drawn as a point at the nearest time that is known."""
    is_awaited = verdict.deadline is not None and interval.step in verdict.shape.waiting
    running = is_awaited and interval.began is not None and interval.ended is None
    began = interval.began or interval.ended or verdict.progress_at
    ended = interval.ended or (now if running else began)
    # Any progress of the saga renews the timeouts that it runs on. In a rollback, those are the compensations' alone.
    is_renewed = running and (interval.is_compensation or not verdict.shape.rolling_back)
    renewed_at = verdict.waits_from if is_renewed else arrived(verdict.arrivals, interval.progress_at)
    counted_from = max(arrived(verdict.arrivals, began), renewed_at)
    deadline = outages.end_of_wait(counted_from, interval.timeout)

    is_timed = interval.began is not None and (running or interval.ended is not None)
    # The clock alone does not make a running step overdue, since the monitor itself may be behind it.
    is_read_past_deadline = verdict.stuck or verdict.progress_at > deadline
    is_overdue = is_timed and ended > deadline and (is_read_past_deadline or not running)
    is_abandoned = interval.began and not interval.ended and not running
    status = Forward.NO_ANSWER if is_abandoned else interval.status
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
        allowed=interval.timeout,
        share=interval.share,
        counted_from=_if_notable(counted_from - began),
        kafka_away=_kafka_away(counted_from, interval.timeout, ended, outages),
    )


def _saga_bar(allowed: Micros, axis: _Axis, verdict: Verdict, now: Micros, outages: Outages) -> Bar:
    running = verdict.deadline is not None
    ended = max(now, verdict.progress_at) if running else verdict.progress_at
    deadline = outages.end_of_wait(verdict.deadline_from, allowed)
    is_overdue = ended > deadline and (verdict.stuck or not running)
    drawn_until = min(ended, axis.end)
    status = "uncertain" if "id_reused" in verdict.findings else verdict.state
    return Bar(
        step="",
        is_compensation=False,
        status=status,
        tone=badge_style(status).tone,
        left=axis.percent(0),
        width=axis.percent(drawn_until - axis.start),
        deadline=axis.percent(deadline - axis.start) if deadline <= axis.end else None,
        overdue=axis.percent(drawn_until - deadline) if is_overdue else None,
        running=running,
        duration=ended - axis.start,
        allowed=allowed,
        kafka_away=_kafka_away(axis.start, allowed, ended, outages),
    )


def _kafka_away(counted_from: Micros, allowed: Micros, ended: Micros, outages: Outages) -> Micros:
    """Return by how much outages put a deadline off. One that began after the bar had ended is not its concern."""
    span = min(allowed, ended - counted_from)
    met_an_outage = outages.end_of_wait(counted_from, span) > counted_from + span
    return _if_notable(outages.end_of_wait(counted_from, allowed) - counted_from - allowed) if met_an_outage else 0


def _if_notable(delay: Micros) -> Micros:
    return delay if delay >= _MIN_DELAY_NAMED else 0


def _step_intervals(definition: Definition, verdict: Verdict, progress: SagaProgress) -> Iterator[_Interval]:
    """Yield an interval for each step that has answered, has been started or is awaited."""
    shape = verdict.shape
    beginnings = {name: began for name, began, _ in step_spans(definition, verdict.signals)}
    for name, step in definition.steps.items():
        state = progress[name]
        if state.forward == Forward.COMPLETED and "completed" not in state.signals:
            continue  # A later step implies that it completed, and no record says when.
        began = beginnings.get(name)
        share = state.completed_share if state.items else ""
        if state.forward in (Forward.COMPLETED, Forward.FAILED):
            answer = state.signals[state.forward]
            ended = max(answer.last_kafka if step.retriable else answer.first_kafka, began or 0)
            progress_at = _last_progress(state, FORWARD_SIGNALS, before=ended)
            yield _Interval(name, state.forward, began, ended, step.timeout, share=share, progress_at=progress_at)
        elif "started" in state.signals or (name in shape.waiting and name not in shape.owed):
            status = Forward.NEXT_TRY if state.forward == Forward.NEXT_TRY else Forward.WAITING
            if state.forward in (Forward.NO_ANSWER, Forward.NOT_REACHED):
                yield _Interval(name, Forward.NO_ANSWER, None, began, step.timeout, share=share)
            else:
                began = began or verdict.progress_at
                progress_at = _last_progress(state, FORWARD_SIGNALS, before=verdict.progress_at + 1)
                yield _Interval(name, status, began, None, step.timeout, share=share, progress_at=progress_at)


def _compensation_intervals(definition: Definition, verdict: Verdict, progress: SagaProgress) -> Iterator[_Interval]:
    """Yield an interval for each compensation that is owed, requested or confirmed, from the last step to the first."""
    for name, step in reversed(definition.steps.items()):
        state = progress[name]
        if state.undo is None:
            continue
        status, began, ended = _compensation_times(step, state, verdict)
        yield _Interval(
            name,
            status,
            began,
            ended,
            definition.compensation_timeout,
            is_compensation=True,
            share=state.undone_share if state.items else "",
            progress_at=_last_progress(state, COMPENSATION_SIGNALS, before=ended or 0),
        )


def _compensation_times(step: Step, state: Progress, verdict: Verdict) -> tuple[Undo, Micros | None, Micros | None]:
    """Return how a compensation stands, and when it began and ended."""

    def times_of(signal: str) -> list[Micros]:
        # Of a retriable step's compensations, and of failures, it is the latest that stands.
        is_latest = step.retriable or signal == "compensation_failed"
        seen = [each.signals[signal] for each in state.items.values() or [state] if signal in each.signals]
        return [times.last_kafka if is_latest else times.first_kafka for times in seen]

    requested_at = min(times_of("compensating"), default=None)
    if state.undo in (Undo.COMPENSATING, Undo.OWED):
        began = min([*times_of("compensating"), *(times_of("compensated") if state.items else ())], default=None)
        if began is None and "compensating" not in step.signals and step.name in verdict.shape.at:
            # It has no command to wait for, so it is under way as soon as its turn has come.
            began = verdict.progress_at
        return state.undo if state.items or began is None else Undo.COMPENSATING, began, None

    status = Undo.FAILED if state.undo == Undo.FAILED else Undo.COMPENSATED
    answers = times_of(status)
    if not answers:
        return status, None, max(times_of("compensating"), default=None)
    if requested_at is not None:
        return status, min(requested_at, *answers), max(answers)
    # With no command to go by, it began with the last thing that happened before it.
    first_answer = min(answers)
    earlier = (seen.first_kafka for seen in verdict.signals.values() if seen.first_kafka < first_answer)
    return status, max(earlier, default=None), max(answers)


def _last_progress(state: Progress, signals: Collection[str], *, before: Micros) -> Micros:
    """Return when one of a step's items last had a new signal, each of which puts its deadline off."""
    times = (
        seen.first_kafka for item in state.items.values() for name, seen in item.signals.items() if name in signals
    )
    return max((time for time in times if time < before), default=0)
