"""Says why a bulk retry would skip the letters that its plan calls unsafe."""

from collections import Counter
from typing import NamedTuple

from saga_monitor.domain import retry_policy
from saga_monitor.domain.retry_policy import RISK_EXPLANATIONS, Risk, SkipReason
from saga_monitor.services.bulk_actions.plan import Plan
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.send_facts import RetryFactsReader
from saga_monitor.services.unit_of_work.letter_locks import read_letters_unlocked
from saga_monitor.store.models import DeadLetter
from saga_monitor.store.paging import in_chunks


class SkippedRisk(NamedTuple):
    """One risk, with the letters that are skipped for it. A letter may have several risks."""

    risk: Risk
    letters: int
    example_id: int
    """The oldest of those letters."""

    @property
    def explanation(self) -> str:
        return RISK_EXPLANATIONS[self.risk]


def skipped_risks(definitions: ActiveDefinitions, plan: Plan) -> list[SkippedRisk]:
    """List the risks of the plan's unsafe letters, the most common first."""
    unsafe_ids = sorted(letter_id for letter_id, reason in plan.skips.items() if reason == SkipReason.UNSAFE)
    counts: Counter[Risk] = Counter()
    examples: dict[Risk, int] = {}
    for chunk in in_chunks(unsafe_ids):
        letters = read_letters_unlocked(definitions, list(DeadLetter.objects.filter(id__in=chunk).order_by("id")))
        reader = RetryFactsReader(definitions, letters)
        for loaded in letters:
            for risk in retry_policy.assess(reader.of_request(loaded)).risks:
                counts[risk] += 1
                examples.setdefault(risk, loaded.letter.pk)
    return [SkippedRisk(risk, count, examples[risk]) for risk, count in counts.most_common()]
