"""What a saga's summary amounts to at a given time."""

from typing import Any

from msgspec import Struct

from saga_monitor.domain import findings
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.shape import OPEN_STATES, Shape, shape_of
from saga_monitor.domain.summary import Signals, Summary
from saga_monitor.domain.times import Micros


class Verdict(Struct, frozen=True, gc=False):
    state: str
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
    """None while the saga has no signal, and so does not exist yet."""
    signals, results = attribute_replies(definition, summary)
    if not signals:
        return None
    shape = shape_of(definition, signals, summary.holds)
    state = shape.state if resolved_at is None else "resolved"
    firsts = [seen.first_kafka for seen in signals.values()]
    progress_at = max(firsts)
    deadline = progress_at + shape.timeout if state in OPEN_STATES else None
    stuck = deadline is not None and now > deadline
    changes_after = None if stuck else deadline

    found = findings.proven_findings(definition, shape, signals, results, resolved_at)
    if (shape.implied or shape.rolling_back) and (suspected := findings.findings_after_timeout(shape)):
        quiet_after = progress_at + definition.timeout
        if now > quiet_after:
            found.update(suspected)
        elif changes_after is None or quiet_after < changes_after:
            changes_after = quiet_after
    return Verdict(state, stuck, shape, signals, found, min(firsts), progress_at, deadline, changes_after)


def saga_object(saga_type: str, saga_id: str, verdict: Verdict, dead_letters: int) -> dict[str, Any]:
    """A saga as `replay`, the API and the live socket give it."""
    return {
        "type": saga_type,
        "id": saga_id,
        "state": verdict.state,
        "stuck": verdict.stuck,
        "steps": verdict.shape.steps,
        "dead_letters": dead_letters,
        "findings": sorted(verdict.findings),
    }
