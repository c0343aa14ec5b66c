"""A saga's steps and compensations on one axis of Kafka time, each against its deadline."""

from collections.abc import Iterator
from dataclasses import dataclass

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.times import MILLISECOND, Micros, describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.web.rendering.badges import look

_TICKS = 4


@dataclass(frozen=True)
class _Stretch:
    step: str
    undoing: bool
    status: str
    began: Micros | None
    """None where no record tells."""
    ended: Micros | None
    timeout: Micros


@dataclass(frozen=True)
class Bar:
    """Its places are in percent of the axis."""

    step: str
    undoing: bool
    status: str
    tone: str
    left: str
    width: str
    deadline: str | None
    overdue: str | None
    """The width of the part that lies past the deadline."""
    running: bool
    took: Micros | None
    allowed: Micros


@dataclass(frozen=True)
class Waterfall:
    bars: list[Bar]
    ticks: list[str]
    cut: bool
    """What is still running goes on past the end of the axis."""


def waterfall(definition: Definition, verdict: Verdict, now: Micros) -> Waterfall:
    stretches = [*_forward(definition, verdict), *_backward(definition, verdict)]
    is_open, origin = verdict.deadline is not None, verdict.started_at
    length = max(verdict.deadline or verdict.progress_at, origin + MILLISECOND) - origin
    # A saga that has been stuck for a day would squeeze its steps into one pixel, so the axis stops short of now.
    cut = is_open and now - origin > 2 * length
    if is_open:
        length = min(max(length, now - origin), 2 * length)

    def share(span: Micros) -> str:
        return f"{max(span, 0) / length * 100:.2f}"

    bars = []
    for each in stretches:
        running = each.began is not None and each.ended is None and is_open and each.step in verdict.shape.waiting
        began = each.began or each.ended or verdict.progress_at
        ended = each.ended or (now if running else began)
        deadline = verdict.deadline if running and verdict.deadline else began + each.timeout
        timed = each.began is not None and (running or each.ended is not None)
        late = timed and ended > deadline and (verdict.stuck or not running)
        drawn_to = min(ended, origin + length)
        status = "no answer" if each.began and not (each.ended or running) else each.status
        bars.append(
            Bar(
                each.step,
                each.undoing,
                status,
                look(status)[0],
                left=share(began - origin),
                width=share(drawn_to - began),
                deadline=share(deadline - origin) if timed and deadline <= origin + length else None,
                overdue=share(drawn_to - deadline) if late else None,
                running=running,
                took=ended - began if timed else None,
                allowed=deadline - began,
            )
        )
    return Waterfall(bars, ["0", *(describe_span(length * tick // _TICKS) for tick in range(1, _TICKS + 1))], cut)


def _forward(definition: Definition, verdict: Verdict) -> Iterator[_Stretch]:
    signals, shape = verdict.signals, verdict.shape
    beginnings = {step: began for step, began, _ in step_spans(definition, signals)}
    for name, step in definition.steps.items():
        completed, began = signals.get(step.slots["completed"]), beginnings.get(name)
        if name in shape.completed and not completed:
            continue
        if answer := completed or (None if shape.steps[name] == "executing" else signals.get(step.slots["failed"])):
            ended = max(answer.first_kafka, began or 0)
            yield _Stretch(name, False, "completed" if completed else "failed", began, ended, step.timeout)
        elif step.slots["started"] in signals or (name in shape.waiting and name not in shape.owed):
            yield _Stretch(name, False, "waiting", began or verdict.progress_at, None, step.timeout)


def _backward(definition: Definition, verdict: Verdict) -> Iterator[_Stretch]:
    signals, timeout = verdict.signals, definition.compensation_timeout
    for name, step in reversed(definition.steps.items()):
        asked, done = signals.get(step.slots["compensating"]), signals.get(step.slots["compensated"])
        if (
            name in verdict.shape.owed
            and not asked
            and ("compensating" in step.signals or name not in verdict.shape.at)
        ):
            yield _Stretch(name, True, "owed", None, None, timeout)
        elif name in verdict.shape.owed:
            yield _Stretch(
                name, True, "compensating", asked.first_kafka if asked else verdict.progress_at, None, timeout
            )
        elif done:
            # With no command to go by, it began with the last thing that happened before it.
            earlier = [seen.first_kafka for seen in signals.values() if seen.first_kafka < done.first_kafka]
            began = min(asked.first_kafka, done.first_kafka) if asked else max(earlier, default=None)
            yield _Stretch(name, True, "compensated", began, done.first_kafka, timeout)
        elif asked:
            yield _Stretch(name, True, "compensated", None, asked.first_kafka, timeout)
