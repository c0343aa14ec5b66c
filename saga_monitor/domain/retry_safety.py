"""When sending a dead letter's original again could do harm."""

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.shape import ENDED_STATES
from saga_monitor.domain.summary import BlockedStep
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict

RISKS = {
    "answered": "Its step has answered already, so the work may be done twice.",
    "unconfirmed": "It was sent again before and nothing is known of the result, so the work may be done already.",
    "rolling_back": "It would drive the saga forward, but the saga is rolling back.",
    "ended": "The saga has ended.",
    "sibling": "Another letter of the same step was retried and has no answer yet.",
    "resent": "Its step's record was re-sent while the saga was stuck, and that copy may yet be handled.",
    "imported": "It was imported from a dump, so this cluster may never have seen it.",
    "unplaced": "Its saga cannot be told at present, so nothing is known of its step.",
    "repurposed": "As it would be sent, the record is another signal than the one that failed, or none.",
    "done_by_hand": "A dead letter of this step was resolved, so someone may have done the work by hand.",
}


def saga_risks(definition: Definition, hold: BlockedStep, verdict: Verdict | None) -> list[str]:
    """The keys of the `RISKS` that the saga's own records show."""
    if verdict is None:
        return []
    shape = verdict.shape
    risks = []
    if hold.undoing:
        answered = any(slot in verdict.signals for slot in answer_slots(definition, hold))
    else:
        answered = hold.step in shape.completed or shape.steps.get(hold.step) == "failed"
    if answered:
        risks.append("answered")
    drives_forward = hold.signal in ("started", "completed") or not hold.undoing
    if verdict.state == "resolved" or (drives_forward and verdict.state in ENDED_STATES):
        risks.append("ended")
    elif drives_forward and shape.rolling_back:
        risks.append("rolling_back")
    return risks


def answer_timeout(definition: Definition, hold: BlockedStep) -> Micros:
    """How long a retry may go unanswered."""
    if hold.undoing:
        return definition.compensation_timeout
    return definition.steps[hold.step].timeout if hold.step in definition.steps else definition.timeout


def is_command(hold: BlockedStep) -> bool:
    """Anything else is an event, which reaches all its subscribers again."""
    return hold.signal in ("started", "compensating")
