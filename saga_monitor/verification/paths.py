"""Lists the ways through a definition, and counts the sagas of a test run that took each."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

from saga_monitor.discovery.coverage import JudgedSaga
from saga_monitor.domain.definition import FORWARD_SIGNALS, Definition, Signal, Step
from saga_monitor.domain.item_signals import signals_of_items
from saga_monitor.domain.states import SagaState, StepStatus


class PathKind(StrEnum):
    """What can happen in a saga. The values are in the JSON."""

    COMPLETION = "completion"
    ROLLBACK = "rollback"
    FAILURE = "failure"
    COMPENSATION = "compensation"
    COMPENSATION_FAILURE = "compensation_failure"
    BRANCH = "branch"
    OPTIONAL_RUN = "optional_run"
    OPTIONAL_SKIPPED = "optional_skipped"


_WORDINGS = {
    PathKind.COMPLETION: "the saga completes",
    PathKind.ROLLBACK: "the saga is rolled back",
    PathKind.FAILURE: "{} fails",
    PathKind.COMPENSATION: "{} is compensated",
    PathKind.COMPENSATION_FAILURE: "the compensation of {} fails",
    PathKind.BRANCH: "the branch of {} is taken",
    PathKind.OPTIONAL_RUN: "the optional {} runs",
    PathKind.OPTIONAL_SKIPPED: "the optional {} is skipped",
}

_Test = Callable[[JudgedSaga], bool]


@dataclass(frozen=True)
class Path:
    saga_type: str
    kind: PathKind
    step: str | None
    """A branch goes by its first step. None for the saga's own ending."""
    sagas: int
    """How many took it."""

    @property
    def text(self) -> str:
        return _WORDINGS[self.kind].format(self.step)


def paths_of(definition: Definition, sagas: Sequence[JudgedSaga]) -> Iterator[Path]:
    """Yield each path that the definition declares, in the order of its steps.

    A step whose `since` or `until` leaves out all these sagas has no path that they could have missed.
    """
    for kind, step, takes_it in _declared(definition):
        count = sum(map(takes_it, sagas))
        is_out_of_period = step and sagas and not any(step.applies_to(saga.verdict.started_at) for saga in sagas)
        if count or not is_out_of_period:
            yield Path(definition.name, kind, step.name if step else None, count)


def _declared(definition: Definition) -> Iterator[tuple[PathKind, Step | None, _Test]]:
    yield PathKind.COMPLETION, None, lambda saga: saga.is_completed
    if definition.failed or any(map(_can_start_rollback, definition.steps.values())):
        yield PathKind.ROLLBACK, None, lambda saga: saga.verdict.state == SagaState.FAILED
    for stage in definition.stages:
        is_choice = stage.kind == "one_of"
        for branch in stage.branches:
            if is_choice:
                yield PathKind.BRANCH, branch[0], partial(_has_signal, branch, FORWARD_SIGNALS)
            for step in branch:
                if step.optional:
                    yield PathKind.OPTIONAL_RUN, step, partial(_has_signal, [step], FORWARD_SIGNALS)
                    yield PathKind.OPTIONAL_SKIPPED, step, partial(_skips, step, branch if is_choice else ())
                yield from _signal_paths(step)


def _signal_paths(step: Step) -> Iterator[tuple[PathKind, Step, _Test]]:
    signals: dict[PathKind, Signal] = {
        PathKind.FAILURE: "failed",
        PathKind.COMPENSATION: "compensating" if step.undo_is_unanswered else "compensated",
        PathKind.COMPENSATION_FAILURE: "compensation_failed",
    }
    for kind, signal in signals.items():
        if signal in step.signals:
            yield kind, step, partial(_has_signal, [step], [signal])


def _can_start_rollback(step: Step) -> bool:
    return not step.retriable and not step.signals.keys() <= {"started", "completed"}


def _has_signal(steps: Sequence[Step], signals: Collection[Signal], saga: JudgedSaga) -> bool:
    """Say whether any of these steps, or any item of one, has had one of the signals."""
    definition = saga.history.definition
    items = (own for step in steps for own in signals_of_items(definition, saga.verdict.signals, step, ()))
    return any(signal in own for own in items for signal in signals)


def _skips(step: Step, branch: Sequence[Step], saga: JudgedSaga) -> bool:
    """Say whether a saga went on without an optional step. One that took another `branch` never came to it."""
    has_others = len(branch) > 1
    if has_others and not _has_signal(branch, FORWARD_SIGNALS, saga):
        return False
    is_past = saga.is_completed or saga.verdict.shape.steps[step.name] == StepStatus.SKIPPED
    return is_past and not _has_signal([step], FORWARD_SIGNALS, saga)
