"""Released names of the retry policy, kept for scripts. The policy itself is in `retry_policy`."""

from saga_monitor.domain import retry_policy
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.retry_policy import RISK_EXPLANATIONS, AwaitedStep, SendFacts, assess
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.summary import BlockedStep
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict

RISKS = {risk.value: explanation for risk, explanation in RISK_EXPLANATIONS.items()}


def saga_risks(definition: Definition, hold: BlockedStep, verdict: Verdict | None) -> list[str]:
    """List the risks of a retry that the saga's own records show."""
    facts = SendFacts(step=AwaitedStep(definition, verdict, hold), letter_status=LetterStatus.OPEN)
    return [risk.value for risk in assess(facts).risks]


def answer_timeout(definition: Definition, hold: BlockedStep) -> Micros:
    """See `retry_policy.answer_timeout`."""
    return retry_policy.answer_timeout(definition, hold)


def is_command(hold: BlockedStep) -> bool:
    """See `retry_policy.is_command`."""
    return retry_policy.is_command(hold)
