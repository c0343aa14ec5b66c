"""Works out what a bulk retry of a selection would send, and what it would skip."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import zip_longest

from saga_monitor.domain import retry_policy
from saga_monitor.domain.retry_policy import SendFacts, SkipReason
from saga_monitor.domain.times import Micros
from saga_monitor.services.consumers.positions import consumers_of
from saga_monitor.services.dead_letters.preview import watch_time
from saga_monitor.services.dead_letters.selection import Selection, remember_preview
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.send_facts import RetryFactsReader, is_event
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, read_letters_unlocked
from saga_monitor.store.models import DeadLetter, TopicConsumers
from saga_monitor.store.paging import in_chunks

_CHUNK_SIZE = 1000


@dataclass
class Plan:
    """What a bulk retry would do if it were started now."""

    order: list[int] = field(default_factory=list)
    """The ids of the letters to send. Their causes and destinations take turns, so that the canary tries several."""
    skips: dict[int, SkipReason] = field(default_factory=dict)
    """The other letters, by id."""
    destinations: Counter[str] = field(default_factory=Counter)
    event_topics: set[str] = field(default_factory=set)
    """The destinations that get events, which reach every subscriber again."""
    claims: Counter[str] = field(default_factory=Counter)
    """How many of the letters each person has claimed."""
    without_answer: int = 0
    """How many have no answer to wait for."""
    longest_watch: Micros = 0
    """The longest time for which one of those is watched."""
    steps: Counter[tuple[str, str]] = field(default_factory=Counter)
    """How many of the letters are for each saga type and step, leaving out compensations."""
    oldest_at: Micros | None = None
    newest_at: Micros | None = None
    """When the oldest and the newest of the letters were first dead-lettered."""
    cautions: int = 0
    """How many have another copy in Kafka, of which the monitor cannot tell whether it was read."""
    as_of: str = ""
    """Set by `preview_bulk`."""

    @property
    def topic_consumers(self) -> list[TopicConsumers]:
        return [consumers_of(topic) for topic in sorted(self.event_topics)]

    @property
    def skipped_because(self) -> dict[str, int]:
        return dict(Counter(reason.value for reason in self.skips.values()))


def preview_bulk(definitions: ActiveDefinitions, selection: Selection) -> Plan:
    """Plan a bulk retry, and remember its letters. One that is started with the plan's `as_of` sends no others."""
    plan = plan_bulk(definitions, selection)
    plan.as_of = remember_preview([*plan.order, *plan.skips], plan.skips)
    return plan


def plan_bulk(definitions: ActiveDefinitions, selection: Selection) -> Plan:
    """Ask the retry policy about each selected letter.

    This takes no lock: each letter is assessed again when its turn comes, and once more when it is sent.
    """
    plan = Plan()
    skipped_by_preview = selection.skipped_by_preview()
    by_cause: dict[tuple[str, str], list[int]] = defaultdict(list)
    for letter_ids in in_chunks(selection.letter_ids(), _CHUNK_SIZE):
        letters = read_letters_unlocked(definitions, list(DeadLetter.objects.filter(id__in=letter_ids).order_by("id")))
        reader = RetryFactsReader(definitions, letters)
        for loaded in letters:
            letter = loaded.letter
            topic = _destination(definitions, letter)
            facts = reader.of_request(loaded, has_record=bool(topic))
            assessment = retry_policy.assess(facts)
            if reason := assessment.skip_reason or skipped_by_preview.get(letter.pk):
                plan.skips[letter.pk] = reason
            else:
                by_cause[letter.group, topic].append(letter.pk)
                _add_to_totals(plan, definitions, loaded, facts, topic)
                if assessment.caution:
                    plan.cautions += 1
    turns = zip_longest(*by_cause.values())
    plan.order = [letter_id for turn in turns for letter_id in turn if letter_id is not None]
    return plan


def _destination(definitions: ActiveDefinitions, letter: DeadLetter) -> str:
    """Give the topic that the letter's retry would go to, without reading its records. '' where none is known."""
    source = definitions.catalog.letter_source(letter.source_topic, letter.saga_type)
    if source is None:
        return ""
    return source.retry_to or letter.original_topic or ""


def _add_to_totals(
    plan: Plan, definitions: ActiveDefinitions, loaded: LoadedLetter, facts: SendFacts, topic: str
) -> None:
    letter = loaded.letter
    plan.destinations[topic] += 1
    plan.oldest_at = min(plan.oldest_at or letter.first_at, letter.first_at)
    plan.newest_at = max(plan.newest_at or letter.first_at, letter.first_at)
    if facts.step and not facts.step.blocked.undoing:
        plan.steps[letter.saga_type, letter.step] += 1
    if is_event(loaded):
        plan.event_topics.add(topic)
    if letter.claimed_by:
        plan.claims[letter.claimed_by] += 1
    if not facts.expects_answer:
        plan.without_answer += 1
        plan.longest_watch = max(plan.longest_watch, watch_time(definitions, letter, facts))
