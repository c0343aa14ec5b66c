"""Puts a rollback down to one step, also where no step said that it had failed."""

from enum import StrEnum
from typing import NamedTuple

from saga_monitor.domain.attributes import Attributes, rollback_error, step_error
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, FORWARD_SIGNALS, SAGA_FAILED, Definition, Step
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.states import StepStatus
from saga_monitor.domain.summary import Signals
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict


class FailureKind(StrEnum):
    """How the step stood when the rollback began. Rollups store a member's position, so a new one goes last."""

    FAILED = "failed"
    """It answered with its `failed` signal."""
    NO_ANSWER = "no_answer"
    """The saga was waiting for it. It may have answered since, or past its timeout."""
    NOT_REQUESTED = "not_requested"
    """It was next, and its command had not been seen."""
    AFTER_COMPLETION = "after_completion"
    """Every step had completed, and it was the last."""


FAILURE_WORDS = {
    FailureKind.FAILED: "answered with a failure",
    FailureKind.NO_ANSWER: "had not answered in time",
    FailureKind.NOT_REQUESTED: "had not been requested when the rollback began",
    FailureKind.AFTER_COMPLETION: "was the last to complete before the rollback began",
}
"""Completes a sentence that begins with the step's name."""


class Blame(NamedTuple):
    """The step that a rollback is put down to."""

    step: str
    kind: FailureKind


def blame_of(definition: Definition, verdict: Verdict) -> Blame | None:
    """Return the step that a saga's rollback is put down to, or None if it has had no rollback."""
    if not verdict.shape.rolling_back:
        return None
    signals = verdict.signals
    began = _rollback_began(definition, signals)
    failures = {
        name: seen.first
        for name in verdict.shape.failed
        if (seen := signals.get(definition.steps[name].slots["failed"]))
    }
    if failures:
        return Blame(min(failures, key=failures.__getitem__), FailureKind.FAILED)
    if verdict.shape.failed:
        return Blame(verdict.shape.failed[0], FailureKind.FAILED)
    return _blame_by_progress(definition, verdict, began)


def failure_text(definition: Definition, attributes: Attributes, verdict: Verdict, blame: Blame | None) -> str:
    """Return why a saga was rolled back, or why the retriable step that it waits for last failed. It is not masked."""
    if blame:
        own = step_error(definition, attributes, blame.step) if blame.kind == FailureKind.FAILED else ""
        return own or rollback_error(attributes)
    failing = (name for name in verdict.shape.waiting if verdict.shape.steps[name] == StepStatus.FAILED)
    return next((step_error(definition, attributes, name) for name in failing), "")


def _rollback_began(definition: Definition, signals: Signals) -> Micros | None:
    """Return the time of the first signal of the rollback. Undoing a retriable step is not one."""
    steps = (step for step in definition.steps.values() if not step.retriable)
    slots = [SAGA_FAILED, *(step.slots[signal] for step in steps for signal in COMPENSATION_SIGNALS)]
    return min((signals[name].first for name in slots if name in signals), default=None)


def _blame_by_progress(definition: Definition, verdict: Verdict, began: Micros | None) -> Blame:
    """Name the step at which a saga stood when its rollback began, where no failure says so."""

    def had(step: Step, *wanted: str) -> bool:
        times = (verdict.signals.get(name) for signal, name in step.slots.items() if signal in wanted)
        return any(seen and (began is None or seen.first <= began) for seen in times)

    steps = [step for step in definition.steps.values() if verdict.shape.steps[step.name] != StepStatus.SKIPPED]
    steps = steps or list(definition.steps.values())
    reached = {step.name for step in steps if had(step, *FORWARD_SIGNALS)}
    # Of a step that declares no forward signal, only its compensation shows that it ran.
    reached |= {step.name for step in steps if _is_only_undone(step, verdict.signals)}
    unfinished = [
        step
        for step in steps
        if not (had(step, "completed") or _is_only_undone(step, verdict.signals))
        and reached.isdisjoint(definition.later_steps[step.name])
    ]
    for step in unfinished:
        if had(step, "failed"):
            return Blame(step.name, FailureKind.FAILED)
    for step in unfinished:
        if step.name in reached:
            return Blame(step.name, FailureKind.NO_ANSWER)
    if late := _last_if_late(definition, verdict.signals):
        return Blame(late, FailureKind.NO_ANSWER)
    for step in unfinished:
        if _was_due(definition, step, reached, verdict.started_at):
            was_requested = "started" not in step.signals
            return Blame(step.name, FailureKind.NO_ANSWER if was_requested else FailureKind.NOT_REQUESTED)
    last = next((step for step in reversed(steps) if step.name in reached), steps[-1])
    return Blame(last.name, FailureKind.AFTER_COMPLETION)


def _last_if_late(definition: Definition, signals: Signals) -> str | None:
    """Name the step that answered last, if that was past its timeout and nothing was requested afterwards.

    An orchestrator that has given up on a step may write its first compensation only after the late answer.
    """
    answers = [(ended, name, began) for name, began, ended in step_spans(definition, signals) if ended is not None]
    if not answers:
        return None
    ended, name, began = max(answers)
    step = definition.steps[name]
    # Without a command there is no orchestrator, and a late event still sets off the next step.
    return name if "started" in step.signals and ended - began > step.timeout else None


def _is_only_undone(step: Step, signals: Signals) -> bool:
    return step.signals.keys().isdisjoint(FORWARD_SIGNALS) and any(name in signals for name in step.slots.values())


def _was_due(definition: Definition, step: Step, reached: set[str], started_at: Micros) -> bool:
    """Say whether the saga had to take a step that it had not begun: it is not optional, nor in another branch."""
    if step.optional or not step.applies_to(started_at):
        return False
    stage = next(stage for stage in definition.stages if step in stage.steps)
    others = {other.name for branch in stage.branches if step not in branch for other in branch}
    return stage.kind != "one_of" or reached.isdisjoint(others)
