"""Holds what a bulk retry or re-send would send, and what it would skip."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Generic, NamedTuple, TypeVar

from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.domain.money import Totals
from saga_monitor.domain.retry_policy import RISK_EXPLANATIONS, Assessment, Risk, SendFacts, SkipReason
from saga_monitor.domain.times import Micros
from saga_monitor.services.consumers.positions import consumers_of
from saga_monitor.services.sagas.selection import amounts_of
from saga_monitor.store.models import TopicConsumers

Item = TypeVar("Item")


class SkippedRisk(NamedTuple):
    """One risk, with the number of letters or sagas that are skipped for it. Each may have several risks."""

    risk: Risk
    skipped: int
    example_id: int
    """The lowest of their ids."""

    @property
    def explanation(self) -> str:
        return RISK_EXPLANATIONS[self.risk]


@dataclass(frozen=True, kw_only=True)
class PlannedSend:
    """What a plan needs to know of a record that it would send."""

    facts: SendFacts
    assessment: Assessment
    saga_id: int | None
    topic: str
    is_event: bool
    since: Micros
    """When a letter was first dead-lettered, or when the record of a re-send was produced."""
    watch_time: Micros
    cause: Hashable
    """Equal for the sends that are likely to fare alike."""


@dataclass
class Plan(Generic[Item]):
    """What a bulk action would do if it were started now. An item is a letter's id, or a record that a saga awaits."""

    kind: BulkKind
    skips: dict[int, SkipReason] = field(default_factory=dict)
    """The letters or sagas that it would leave out, by id."""
    saga_ids: set[int] = field(default_factory=set)
    """The sagas for which it would send something."""
    destinations: Counter[str] = field(default_factory=Counter)
    event_topics: set[str] = field(default_factory=set)
    """The destinations that get events, which reach every subscriber again."""
    claims: Counter[str] = field(default_factory=Counter)
    """How many of the letters each person has claimed."""
    without_answer: int = 0
    """How many of the items have no answer to wait for."""
    longest_watch: Micros = 0
    """The longest time for which one of those is watched."""
    steps: Counter[tuple[str, str]] = field(default_factory=Counter)
    """How many of the items are for each saga type and step, leaving out compensations."""
    compensations: Counter[tuple[str, str]] = field(default_factory=Counter)
    """The same for the compensations."""
    oldest_at: Micros | None = None
    newest_at: Micros | None = None
    """The earliest and the latest `PlannedSend.since`."""
    cautions: int = 0
    """How many have a copy in Kafka, of which the monitor cannot tell whether it was read."""
    as_of: str = ""
    """Set by a preview."""
    _by_cause: dict[Hashable, list[Item]] = field(default_factory=lambda: defaultdict(list))
    _at_risk: dict[Risk, list[int]] = field(default_factory=lambda: defaultdict(list))

    def add(self, item: Item, send: PlannedSend) -> None:
        """Plan to send an item."""
        self._by_cause[send.cause, send.topic].append(item)
        self.destinations[send.topic] += 1
        self.oldest_at = min(self.oldest_at or send.since, send.since)
        self.newest_at = max(self.newest_at or send.since, send.since)
        if send.saga_id:
            self.saga_ids.add(send.saga_id)
        if step := send.facts.step:
            of_direction = self.compensations if step.blocked.undoing else self.steps
            of_direction[step.definition.name, step.blocked.step] += 1
        if send.is_event:
            self.event_topics.add(send.topic)
        if send.assessment.caution:
            self.cautions += 1
        if not send.facts.expects_answer:
            self.without_answer += 1
            self.longest_watch = max(self.longest_watch, send.watch_time)

    def skip(self, selected_id: int, reason: SkipReason, risks: Iterable[Risk] = ()) -> None:
        """Plan to leave a letter or a saga out. Its risks are kept only where they are the reason."""
        self.skips[selected_id] = reason
        if reason == SkipReason.UNSAFE:
            for risk in dict.fromkeys(risks):
                self._at_risk[risk].append(selected_id)

    @cached_property
    def order(self) -> list[Item]:
        """The items of the finished plan. Their causes and destinations take turns, so the canary tries several."""
        return [item for turn in zip_longest(*self._by_cause.values()) for item in turn if item is not None]

    @cached_property
    def amounts(self) -> Totals:
        """The amounts of the sagas for which it would send something, each saga once."""
        return amounts_of(self.saga_ids)

    @property
    def risks(self) -> list[SkippedRisk]:
        """The risks of what it would skip as unsafe, the most common first."""
        risks = [SkippedRisk(risk, len(ids), min(ids)) for risk, ids in self._at_risk.items()]
        return sorted(risks, key=lambda each: -each.skipped)

    @property
    def topic_consumers(self) -> list[TopicConsumers]:
        return [consumers_of(topic) for topic in sorted(self.event_topics)]

    @property
    def skipped_because(self) -> dict[str, int]:
        return dict(Counter(reason.value for reason in self.skips.values()))
