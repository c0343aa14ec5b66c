"""The rules that lead from a saga's signals to its state, with no regard to the clock.

Most sagas of a type pass through the same few sets of signals, so each set is worked out once.
"""

from dataclasses import dataclass
from functools import lru_cache

from saga_monitor.domain.definition import SAGA_COMPLETED, SAGA_FAILED, Definition, Signal, Stage, Step
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.summary import BlockedStep, Signals
from saga_monitor.domain.times import Micros

OPEN_STATES = (SagaState.STARTED, SagaState.PENDING, SagaState.COMPENSATING)
ENDED_STATES = (SagaState.COMPLETED, SagaState.FAILED, SagaState.RESOLVED)
STATES = OPEN_STATES + ENDED_STATES

_FORWARD: tuple[Signal, ...] = ("started", "completed", "failed")
_BACKWARD: tuple[Signal, ...] = ("compensating", "compensated")
_NONE: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Shape:
    state: str
    steps: dict[str, str]
    """Each step's status. Shared between sagas: never change it."""
    rolling_back: bool
    completed: frozenset[str]
    failed: tuple[str, ...]
    owed: tuple[str, ...]
    """The steps that owe their undoing, in the definition's order."""
    waiting: tuple[str, ...]
    """The steps that an open saga waits for, the most pressing first."""
    at: tuple[str, ...]
    """Where the saga stands: the steps that it waits for first or, once it has failed, those that failed."""
    implied: tuple[str, ...]
    """The steps whose declared `completed` should have been seen, and was not."""
    timeout: Micros


def shape_of(definition: Definition, signals: Signals, holds: dict[str, BlockedStep]) -> Shape:
    shape = _shape(definition, frozenset(signals), _NONE, _NONE, _NONE)
    if not shape.failed and not holds and not _has_choice(definition):
        return shape
    return _shape(
        definition,
        frozenset(signals),
        frozenset(step.name for step in definition.steps.values() if _started_again(step, signals)),
        frozenset(hold.step for hold in holds.values() if _owed_again(definition, hold, signals)),
        frozenset(name for stage in definition.stages for name in _not_chosen(stage, signals)),
    )


@lru_cache(maxsize=1024)
def _has_choice(definition: Definition) -> bool:
    return any(stage.kind == "one_of" for stage in definition.stages)


def _started_again(step: Step, signals: Signals) -> bool:
    started, failed = signals.get(step.slots["started"]), signals.get(step.slots["failed"])
    return bool(started and failed and started.last > failed.last)


def _owed_again(definition: Definition, hold: BlockedStep, signals: Signals) -> bool:
    step = definition.steps.get(hold.step)
    if step is None or hold.signal != "compensating" or not step.undo_is_unanswered:
        return False
    sent = signals.get(step.slots["compensating"])
    return sent is None or sent.last_kafka <= hold.last_attempt


def _not_chosen(stage: Stage, signals: Signals) -> list[str]:
    """The steps of the branches that a `one_of` has left: the branch that began last is the chosen one."""
    if stage.kind != "one_of":
        return []
    began = {
        index: min(times)
        for index, branch in enumerate(stage.branches)
        if (times := [signals[name].first for step in branch for name in _slots(step, _FORWARD) if name in signals])
    }
    if not began:
        return []
    chosen = max(began, key=lambda index: (began[index], index))
    return [step.name for index, branch in enumerate(stage.branches) if index != chosen for step in branch]


def _slots(step: Step, signals: tuple[Signal, ...]) -> list[str]:
    return [step.slots[signal] for signal in signals]


@lru_cache(maxsize=8192)
def _shape(
    definition: Definition,
    seen: frozenset[str],
    restarted: frozenset[str],
    owed_again: frozenset[str],
    not_chosen: frozenset[str],
) -> Shape:
    steps = definition.steps

    def having(*signals: Signal) -> set[str]:
        return {name for name, step in steps.items() if not seen.isdisjoint(_slots(step, signals))}

    begun, undoing = having(*_FORWARD), having(*_BACKWARD)
    passed = _passed(definition, begun if having("failed") else begun | undoing, SAGA_COMPLETED in seen)
    unsure = {name for name, step in steps.items() if step.optional} - begun
    for stage in definition.stages:
        if stage.kind == "one_of" and begun.isdisjoint(step.name for step in stage.steps):
            unsure |= {step.name for step in stage.steps}
    skipped = (unsure & passed) | not_chosen
    announced = having("completed")
    completed = announced | (passed - skipped)
    refused = having("failed") - completed - restarted
    failed = refused - not_chosen
    rolling_back = bool(failed or undoing or SAGA_FAILED in seen)

    asked = having("compensating")
    undone = having("compensated") | {name for name in asked - owed_again if steps[name].undo_is_unanswered}
    ranked = (
        ("compensated", undone),
        ("compensating", asked),
        ("completed", completed),
        ("failed", refused),
        ("executing", having("started") - not_chosen),
        ("skipped", skipped),
    )
    statuses = {name: next((status for status, among in ranked if name in among), "pending") for name in steps}
    # An optional step is not waited for until it shows itself.
    unneeded = skipped | {name for name in unsure if steps[name].optional}

    owed: list[str] = []
    if rolling_back:
        undoable = (name for name, step in steps.items() if any(signal in step.signals for signal in _BACKWARD))
        owed = [name for name in undoable if (name in completed or name in asked) and name not in undone]
        awaited = _awaited(definition, begun | undoing, completed | failed | undone | unneeded)
        waiting = list(dict.fromkeys([*reversed(owed), *awaited]))
        unannounced = bool(definition.failed) and SAGA_FAILED not in seen
        state = "compensating" if waiting or unannounced else "failed"
        timeout = definition.compensation_timeout
        at = waiting[:1] or [name for name in steps if name in failed]
    else:
        waiting = _next_steps(definition, completed | unneeded)
        if SAGA_COMPLETED in seen or not (definition.completed or waiting):
            state = "completed"
        else:
            state = "started" if begun <= {step.name for step in definition.stages[0].steps} else "pending"
        timeout = min((steps[name].timeout for name in waiting), default=definition.timeout)
        at = waiting

    start_was_seen = any(step.name in begun | undoing for step in definition.stages[0].steps)
    implied = [name for name in steps if name in completed - announced and "completed" in steps[name].signals]
    return Shape(
        state=state,
        steps=statuses,
        rolling_back=rolling_back,
        completed=frozenset(completed),
        failed=tuple(name for name in steps if name in failed),
        owed=tuple(owed),
        waiting=tuple(waiting),
        at=tuple(at),
        implied=tuple(implied) if start_was_seen else (),
        timeout=timeout,
    )


def _passed(definition: Definition, reached: set[str], all_passed: bool) -> set[str]:
    """The steps that come before one that was reached."""
    passed: set[str] = set()
    beyond = all_passed
    for stage in reversed(definition.stages):
        for branch in stage.branches:
            further = beyond
            for step in reversed(branch):
                if further:
                    passed.add(step.name)
                further = further or step.name in reached
        beyond = beyond or any(step.name in reached for step in stage.steps)
    return passed


def _awaited(definition: Definition, signalled: set[str], settled: set[str]) -> list[str]:
    """The steps that run beside one that has shown itself, and may still succeed."""
    return [
        step.name
        for stage in definition.stages
        if stage.kind == "parallel" and any(step.name in signalled for step in stage.steps)
        for step in stage.steps
        if step.name not in settled
    ]


def _next_steps(definition: Definition, done: set[str]) -> list[str]:
    for stage in definition.stages:
        undone = ([step.name for step in branch if step.name not in done] for branch in stage.branches)
        if heads := [names[0] for names in undone if names]:
            return heads
    return []
