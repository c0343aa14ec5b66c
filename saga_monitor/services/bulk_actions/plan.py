"""What a bulk retry of a selection would send, and what it would skip."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest

from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.times import Micros
from saga_monitor.services.dead_letters.preview import expectation, is_event
from saga_monitor.services.dead_letters.queries import Selection
from saga_monitor.services.dead_letters.retry import Activity, holding_bulks, is_followed, request_risks
from saga_monitor.services.dead_letters.topic_consumers import consumers_of
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, read_letters_unlocked
from saga_monitor.store.models import DeadLetter, TopicConsumers
from saga_monitor.store.paging import in_chunks


@dataclass
class Plan:
    order: list[int] = field(default_factory=list)
    """The letters to send. Their causes and destinations take turns, so that the canary tries several."""
    skips: dict[int, str] = field(default_factory=dict)
    """For each other letter, a key of `SKIPS`."""
    destinations: Counter[str] = field(default_factory=Counter)
    event_topics: set[str] = field(default_factory=set)
    claims: Counter[str] = field(default_factory=Counter)
    unanswerable: int = 0
    """How many have no answer to wait for."""
    longest_quiet: Micros = 0

    @property
    def audiences(self) -> list[TopicConsumers]:
        return [consumers_of(topic) for topic in sorted(self.event_topics)]

    @property
    def skipped_because(self) -> dict[str, int]:
        return dict(Counter(self.skips.values()))


def plan_bulk(definitions: ActiveDefinitions, selection: Selection) -> Plan:
    """It takes no lock: each letter is checked again when its turn comes, and once more when it is sent."""
    plan = Plan()
    lanes: dict[tuple[str, str], list[int]] = defaultdict(list)
    for ids in in_chunks(selection.letter_ids(), 1000):
        held, activity = holding_bulks(ids), Activity(ids)
        for seen in read_letters_unlocked(definitions, list(DeadLetter.objects.filter(id__in=ids).order_by("id"))):
            letter = seen.letter
            source = definitions.catalog.letter_source(letter.source_topic, letter.saga_type)
            topic = (source.retry_to or letter.original_topic) if source else None
            why = "other_bulk" if letter.pk in held else skip_reason(definitions, seen, activity)
            if why or not topic:
                plan.skips[letter.pk] = why or "nowhere"
            else:
                lanes[letter.group, topic].append(letter.pk)
                _tally(plan, definitions, seen, topic)
    plan.order = [id_ for turn in zip_longest(*lanes.values()) for id_ in turn if id_]
    return plan


def skip_reason(
    definitions: ActiveDefinitions,
    locked: LoadedLetter,
    activity: Activity,
    unsaved: Mapping[int, DeadLetter] | None = None,
) -> str:
    """Why a retry that nobody forces must leave this letter out."""
    letter = locked.letter
    if letter.status in CLOSED_STATUSES:
        return "closed"
    if letter.status == "retrying" or letter.pk in activity.busy:
        return "under_way"
    if not is_followed(definitions, letter):
        return "not_followed"
    return "unsafe" if request_risks(locked, activity, unsaved) else ""


def _tally(plan: Plan, definitions: ActiveDefinitions, seen: LoadedLetter, topic: str) -> None:
    plan.destinations[topic] += 1
    if is_event(seen):
        plan.event_topics.add(topic)
    if seen.letter.claimed_by:
        plan.claims[seen.letter.claimed_by] += 1
    expects_answer, timeout = expectation(definitions, seen)
    if not expects_answer:
        plan.unanswerable += 1
        plan.longest_quiet = max(plan.longest_quiet, timeout)
