"""Judges a saga's summary at a given time: its state, its deadline and its findings."""

from typing import Any

from msgspec import Struct

from saga_monitor.domain import findings
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.shape import OPEN_STATES, Shape, shape_of
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.summary import Signals, Summary
from saga_monitor.domain.times import Micros

# Plain strings are compared faster than enum members, and this is looked up for every saga of every batch.
_OPEN_VALUES = frozenset(state.value for state in OPEN_STATES)


class Verdict(Struct, frozen=True, gc=False):
    """What a saga's summary amounts to at one moment."""

    state: str
    """A `SagaState`'s plain value."""
    stuck: bool
    shape: Shape
    signals: Signals
    findings: findings.Findings
    started_at: Micros
    progress_at: Micros
    deadline: Micros | None
    changes_after: Micros | None
    """The next time past which silence alone changes this verdict."""


def judge(definition: Definition, summary: Summary, now: Micros, resolved_at: Micros | None = None) -> Verdict | None:
    """Return the saga's verdict at `now`, or None while it has no signal and so does not exist yet.

    `resolved_at` is when an operator resolved it. Only a signal's first record counts as progress, so repeats do not
    put off the deadline.
    """
    signals, results = attribute_replies(definition, summary)
    if not signals:
        return None
    shape = shape_of(definition, signals, summary.holds)
    state = shape.state if resolved_at is None else SagaState.RESOLVED.value
    first_seen = [seen.first_kafka for seen in signals.values()]
    progress_at = max(first_seen)
    deadline = progress_at + shape.timeout if state in _OPEN_VALUES else None
    stuck = deadline is not None and now > deadline
    changes_after = None if stuck else deadline

    saga_findings = findings.proven_findings(definition, shape, signals, results, resolved_at)
    suspected = findings.findings_after_timeout(shape) if shape.implied or shape.rolling_back else None
    if suspected:
        quiet_after = progress_at + definition.timeout
        if now > quiet_after:
            saga_findings.update(suspected)
        elif changes_after is None or quiet_after < changes_after:
            changes_after = quiet_after
    return Verdict(state, stuck, shape, signals, saga_findings, min(first_seen), progress_at, deadline, changes_after)


def saga_object(saga_type: str, saga_id: str, verdict: Verdict, dead_letters: int) -> dict[str, Any]:
    """Return a saga as `replay`, the API and the live socket give it. It holds only plain JSON types."""
    return {
        "type": saga_type,
        "id": saga_id,
        "state": verdict.state,
        "stuck": verdict.stuck,
        "steps": verdict.shape.steps,
        "dead_letters": dead_letters,
        "findings": sorted(verdict.findings),
    }
