"""Works out a saga's state from its signals, with no regard to the clock.

Most sagas of a type pass through the same few sets of signals, so each set is worked out once and cached.
"""

from collections.abc import Set
from dataclasses import dataclass
from functools import lru_cache

from saga_monitor.domain.definition import SAGA_COMPLETED, SAGA_FAILED, Definition, Signal, Stage, Step
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.domain.summary import BlockedStep, Signals
from saga_monitor.domain.times import Micros

OPEN_STATES = (SagaState.STARTED, SagaState.PENDING, SagaState.COMPENSATING)
ENDED_STATES = (SagaState.COMPLETED, SagaState.FAILED, SagaState.RESOLVED)
STATES = OPEN_STATES + ENDED_STATES

_FORWARD_SIGNALS: tuple[Signal, ...] = ("started", "completed", "failed")
_COMPENSATION_SIGNALS: tuple[Signal, ...] = ("compensating", "compensated")
_NONE: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Shape:
    """What a set of signals says about a saga and its steps. Sagas with the same signals share one.

    States and statuses are the enums' plain `str` values, so that any serializer takes them as they are.
    """

    state: str
    """A `SagaState`'s value."""
    steps: dict[str, str]
    """Each step's `StepStatus` value. It is shared between sagas: never change it."""
    rolling_back: bool
    completed: frozenset[str]
    failed: tuple[str, ...]
    owed: tuple[str, ...]
    """The steps that still need their compensation, in the definition's order."""
    waiting: tuple[str, ...]
    """The steps that an open saga waits for, the most pressing first."""
    at: tuple[str, ...]
    """Where the saga stands: the steps that it waits for first or, once it has failed, those that failed."""
    implied: tuple[str, ...]
    """The steps whose declared `completed` should have been seen, and was not."""
    timeout: Micros


def shape_of(definition: Definition, signals: Signals, holds: dict[str, BlockedStep]) -> Shape:
    """Return the shape of a saga with these signals and with the blocked steps `holds`.

    Usually it only matters which signals were seen. Their times matter in three cases, which are reduced to sets of
    step names here, so that the result can still be cached.
    """
    seen = frozenset(signals)
    shape = _shape(definition, seen, _NONE, _NONE, _NONE)
    if not shape.failed and not holds and not _has_choice(definition):
        return shape
    restarted = frozenset(step.name for step in definition.steps.values() if _started_again(step, signals))
    lost_compensations = frozenset(
        blocked.step for blocked in holds.values() if _compensation_was_lost(definition, blocked, signals)
    )
    abandoned = frozenset(name for stage in definition.stages for name in _abandoned_steps(stage, signals))
    return _shape(definition, seen, restarted, lost_compensations, abandoned)


@lru_cache(maxsize=1024)
def _has_choice(definition: Definition) -> bool:
    return any(stage.kind == "one_of" for stage in definition.stages)


def _started_again(step: Step, signals: Signals) -> bool:
    """Whether the step was started again after its last failure, which cancels that failure."""
    started, failed = signals.get(step.slots["started"]), signals.get(step.slots["failed"])
    return bool(started and failed and started.last > failed.last)


def _compensation_was_lost(definition: Definition, blocked: BlockedStep, signals: Signals) -> bool:
    """Whether a compensation that has no reply was dead-lettered, and has not been sent again since."""
    step = definition.steps.get(blocked.step)
    if step is None or blocked.signal != "compensating" or not step.undo_is_unanswered:
        return False
    sent = signals.get(step.slots["compensating"])
    return sent is None or sent.last_kafka <= blocked.last_attempt


def _abandoned_steps(stage: Stage, signals: Signals) -> list[str]:
    """Return the steps in the branches of a `one_of` that were not chosen. The branch that began last is chosen."""
    if stage.kind != "one_of":
        return []
    beginnings = []
    for index, branch in enumerate(stage.branches):
        times = [signals[slot].first for step in branch for slot in _slots(step, _FORWARD_SIGNALS) if slot in signals]
        if times:
            beginnings.append((min(times), index))
    if not beginnings:
        return []
    _, chosen = max(beginnings)
    return [step.name for index, branch in enumerate(stage.branches) if index != chosen for step in branch]


def _slots(step: Step, signals: tuple[Signal, ...]) -> list[str]:
    return [step.slots[signal] for signal in signals]


@lru_cache(maxsize=8192)
def _shape(
    definition: Definition,
    seen: frozenset[str],
    restarted: frozenset[str],
    lost_compensations: frozenset[str],
    abandoned: frozenset[str],
) -> Shape:
    """Work out a shape from the slots that were `seen`: first where each step stands, then where the saga does."""
    steps = _classify_steps(definition, seen, restarted, lost_compensations, abandoned)
    failed = _in_order(definition, steps.failed)
    rolling_back = bool(failed or steps.rolled_back or SAGA_FAILED in seen)
    if rolling_back:
        owed = _owed_compensations(definition, steps)
        waiting = _awaited_in_rollback(definition, steps, owed)
        state = _rollback_state(definition, seen, waiting)
        timeout = definition.compensation_timeout
        at = waiting[:1] or failed
    else:
        owed = ()
        waiting = _next_steps(definition, steps.completed | steps.not_awaited)
        state = _forward_state(definition, seen, steps, waiting)
        timeout = min((definition.steps[name].timeout for name in waiting), default=definition.timeout)
        at = waiting
    return Shape(
        state=state.value,
        steps={name: steps.status_of(name).value for name in definition.steps},
        rolling_back=rolling_back,
        completed=frozenset(steps.completed),
        failed=failed,
        owed=owed,
        waiting=waiting,
        at=at,
        implied=_missing_completions(definition, steps),
        timeout=timeout,
    )


@dataclass(frozen=True, slots=True)
class _StepSets:
    """The names of a saga's steps, grouped by what is known of them. A step can be in several sets."""

    begun: Set[str]
    """They have a signal of any forward kind."""
    rolled_back: Set[str]
    """They have a compensation signal of either kind."""
    started: Set[str]
    completed: Set[str]
    inferred: Set[str]
    """They count as completed only because the saga went past them."""
    shown_as_failed: Set[str]
    """They failed, and were neither completed nor started again."""
    failed: Set[str]
    """Those of `shown_as_failed` that start a rollback, because they are not in an abandoned branch."""
    compensating: Set[str]
    compensated: Set[str]
    skipped: Set[str]
    not_awaited: Set[str]
    """They were skipped, or are optional and have not been heard from."""

    def status_of(self, step: str) -> StepStatus:
        """Return the furthest status that the step has reached."""
        furthest_first = (
            (StepStatus.COMPENSATED, self.compensated),
            (StepStatus.COMPENSATING, self.compensating),
            (StepStatus.COMPLETED, self.completed),
            (StepStatus.FAILED, self.shown_as_failed),
            (StepStatus.EXECUTING, self.started),
            (StepStatus.SKIPPED, self.skipped),
        )
        return next((status for status, steps in furthest_first if step in steps), StepStatus.PENDING)


def _classify_steps(
    definition: Definition, seen: Set[str], restarted: Set[str], lost_compensations: Set[str], abandoned: Set[str]
) -> _StepSets:
    """Group the steps by what the signals say of them, directly or through the order of the steps."""

    def steps_with(*signals: Signal) -> set[str]:
        return {name for name, step in definition.steps.items() if not seen.isdisjoint(_slots(step, signals))}

    begun = steps_with(*_FORWARD_SIGNALS)
    rolled_back = steps_with(*_COMPENSATION_SIGNALS)
    reported_completed = steps_with("completed")
    reported_failed = steps_with("failed")

    # A compensation shows how far the saga got only when no failure does: a rollback may cover steps that never ran.
    reached = begun if reported_failed else begun | rolled_back
    passed = _passed(definition, reached, all_passed=SAGA_COMPLETED in seen)
    silent_optional = {name for name, step in definition.steps.items() if step.optional} - begun
    may_not_have_run = silent_optional | _undecided_steps(definition, begun)
    skipped = (may_not_have_run & passed) | abandoned
    completed = reported_completed | (passed - skipped)
    shown_as_failed = reported_failed - completed - restarted

    # Where a compensation has no reply, its command counts as the reply, unless it was dead-lettered.
    compensating = steps_with("compensating")
    done_once_sent = {name for name in compensating - lost_compensations if definition.steps[name].undo_is_unanswered}
    return _StepSets(
        begun=begun,
        rolled_back=rolled_back,
        started=steps_with("started") - abandoned,
        completed=completed,
        inferred=completed - reported_completed,
        shown_as_failed=shown_as_failed,
        failed=shown_as_failed - abandoned,
        compensating=compensating,
        compensated=steps_with("compensated") | done_once_sent,
        skipped=skipped,
        not_awaited=skipped | silent_optional,
    )


def _undecided_steps(definition: Definition, begun: Set[str]) -> set[str]:
    """Return the steps of each `one_of` in which no branch has begun."""
    undecided: set[str] = set()
    for stage in definition.stages:
        if stage.kind == "one_of" and begun.isdisjoint(_step_names(stage)):
            undecided |= _step_names(stage)
    return undecided


def _forward_state(definition: Definition, seen: Set[str], steps: _StepSets, waiting: tuple[str, ...]) -> SagaState:
    """Return the state of a saga that is not rolling back. One that declares `completed` ends only by that record."""
    ends_with_last_step = not definition.completed
    if SAGA_COMPLETED in seen or (ends_with_last_step and not waiting):
        return SagaState.COMPLETED
    if steps.begun <= _step_names(definition.stages[0]):
        return SagaState.STARTED
    return SagaState.PENDING


def _rollback_state(definition: Definition, seen: Set[str], waiting: tuple[str, ...]) -> SagaState:
    """Return the state of a saga that is rolling back. One that declares `failed` also waits for that record."""
    awaits_own_failure = bool(definition.failed) and SAGA_FAILED not in seen
    return SagaState.COMPENSATING if waiting or awaits_own_failure else SagaState.FAILED


def _owed_compensations(definition: Definition, steps: _StepSets) -> tuple[str, ...]:
    """Return the steps that declare a compensation, need it, and have not had it."""
    compensable = {
        name for name, step in definition.steps.items() if not step.signals.keys().isdisjoint(_COMPENSATION_SIGNALS)
    }
    needing = compensable & (steps.completed | steps.compensating)
    return _in_order(definition, needing - steps.compensated)


def _awaited_in_rollback(definition: Definition, steps: _StepSets, owed: tuple[str, ...]) -> tuple[str, ...]:
    """Return the owed compensations, the last step's first, and then the parallel steps that may still succeed."""
    settled = steps.completed | steps.failed | steps.compensated | steps.not_awaited
    running = _still_running(definition, steps.begun | steps.rolled_back, settled)
    return tuple(dict.fromkeys([*reversed(owed), *running]))


def _missing_completions(definition: Definition, steps: _StepSets) -> tuple[str, ...]:
    """Return the steps that the saga went past though their declared `completed` was not seen.

    A saga whose first stage was not seen has none, since it may have begun before its topics were first read.
    """
    if _step_names(definition.stages[0]).isdisjoint(steps.begun | steps.rolled_back):
        return ()
    return _in_order(definition, {name for name in steps.inferred if "completed" in definition.steps[name].signals})


def _passed(definition: Definition, reached: set[str], all_passed: bool) -> set[str]:
    """Return the steps that come before one that was reached, or every step if `all_passed`."""
    passed: set[str] = set()
    later_stage_reached = all_passed
    for stage in reversed(definition.stages):
        for branch in stage.branches:
            later_step_reached = later_stage_reached
            for step in reversed(branch):
                if later_step_reached:
                    passed.add(step.name)
                later_step_reached = later_step_reached or step.name in reached
        later_stage_reached = later_stage_reached or any(step.name in reached for step in stage.steps)
    return passed


def _still_running(definition: Definition, signalled: Set[str], settled: Set[str]) -> list[str]:
    """Return the unsettled steps that run in parallel with a signalled one, and so may still succeed."""
    return [
        step.name
        for stage in definition.stages
        if stage.kind == "parallel" and any(step.name in signalled for step in stage.steps)
        for step in stage.steps
        if step.name not in settled
    ]


def _next_steps(definition: Definition, done: Set[str]) -> tuple[str, ...]:
    """Return the first unfinished step of each branch, in the first stage that has any."""
    for stage in definition.stages:
        unfinished = ([step.name for step in branch if step.name not in done] for branch in stage.branches)
        first_of_each = tuple(names[0] for names in unfinished if names)
        if first_of_each:
            return first_of_each
    return ()


def _step_names(stage: Stage) -> set[str]:
    return {step.name for step in stage.steps}


def _in_order(definition: Definition, names: Set[str]) -> tuple[str, ...]:
    return tuple(name for name in definition.steps if name in names)
