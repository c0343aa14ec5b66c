"""Keeps the stored progress of the services' consumer groups fresh, and the list of those that read each topic.

A group is *followed* if it has committed an offset on one of the monitor's topics, or if a step names it. Those are
asked in every round. The cluster's other groups are asked only in a *pass*, to see whether they have begun to read.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from django.db.models import Max

from saga_monitor.domain.consumer_groups import GroupProgress
from saga_monitor.domain.group_movement import OffsetReading, WatchedGroup
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.kafka.cluster import WIDE_PARTITIONS, Cluster, TopicState
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.consumer_groups import FORBIDDEN, CommittedOffsets, GroupListing, OffsetFetcher, list_groups
from saga_monitor.services.consumers.passes import PassSchedule
from saga_monitor.services.consumers.positions import row_of, watched_group_of
from saga_monitor.services.definitions import ActiveDefinitions, group_id
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import ConsumerGroup, DeadLetter, OutboxMessage, StuckStep, TopicConsumers
from saga_monitor.store.transactions import write_transaction

_ROUND_INTERVAL = 2 * SECOND
# On a wide cluster, describing the topics costs far more than their end offsets, so a description is kept this long.
_DESCRIPTION_LIFE = 30 * SECOND
# Its rounds are also fewer, though still so close that a group counts as watched between them.
_WIDE_ROUND_INTERVAL = 4 * SECOND
# How long a round waits for each kind of answer. Those that come later are stored by the next round.
_WAIT_SECONDS = 0.75
# Kafka's refusal may take a timeout to show, so the passes leave out a forbidden group for this long.
_FORBIDDEN_PAUSE = 2 * MINUTE
_MONITORS_GROUP = re.compile(r"saga-monitor-[0-9a-f]{12}")
_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


class _Request(NamedTuple):
    """What was known when a group was asked for its offsets."""

    at: Micros
    listing: GroupListing
    ends: Mapping[PartitionId, int]
    unseen_topics: Collection[str]
    """Those of which Kafka gave no end offsets."""


class _Failure(NamedTuple):
    at: Micros
    problem: str


class ConsumerGroupTracker:
    """Asks Kafka about the groups, and stores the answers. Several processes may each run one."""

    def __init__(self, connection: Connection, cluster: Cluster) -> None:
        self._cluster = cluster
        # Two fetchers, so that a pass over hundreds of groups never delays the followed ones.
        self._followed_fetcher = OffsetFetcher(connection, keep_clients=True)
        self._pass_fetcher = OffsetFetcher(connection, keep_clients=False)
        self._passes = PassSchedule()
        self._requests: dict[str, _Request] = {}
        """Those that have no answer yet, by group."""
        self._failures: dict[str, _Failure] = {}
        """The groups that are not followed and whose offsets could not be read. They may read any topic."""
        self._newest_ids: tuple[int | None, int | None] = (None, None)
        self._round_at: Micros = 0
        self._topics: dict[str, TopicState] = {}
        self._described_at: Micros = 0

    def refresh(self, definitions: ActiveDefinitions) -> None:
        """Make a round if one is due, which is at once if a send waits for a pass. Kafka's errors are not raised."""
        now = clock.now()
        send_waits = _has_send_waiting_since(self._passes.began_at)
        is_urgent = send_waits and not self._passes.is_under_way
        interval = _WIDE_ROUND_INTERVAL if self._is_wide else _ROUND_INTERVAL
        if not is_urgent and 0 <= now - self._round_at < interval:
            return
        self._round_at = now
        self._notice_new_trouble(now)

        named = _named_groups(definitions)
        followed = {*named, *ConsumerGroup.objects.values_list("name", flat=True)}
        topics = self._describe(_possible_destinations(definitions), now, send_waits=send_waits)
        ends = {(name, number): end for name, topic in topics.items() for number, end in enumerate(topic.ends)}
        if ends:
            listing = _without_monitors(list_groups(self._cluster, topics.values()))
            unseen_topics = {name for name, topic in topics.items() if topic.problem}
            self._ask(followed, _Request(now, listing, ends, unseen_topics), send_waits=send_waits)
            answers = self._collect()
        else:
            problem = next((topic.problem for topic in topics.values() if topic.problem), "None of the topics exists")
            listing = GroupListing({}, _as_sentence(problem))
            self._collect()
            request = _Request(now, listing, {}, topics)
            answers = [(request, CommittedOffsets(name, {}, listing.problem)) for name in followed]
            self._passes.abandon(now)

        self._store(answers, named, topics, listing)
        self._followed_fetcher.keep_only(followed)

    def close(self) -> None:
        """Close the Kafka clients."""
        self._pass_fetcher.close()
        self._followed_fetcher.close()

    @property
    def _is_wide(self) -> bool:
        return sum(len(topic.ends) for topic in self._topics.values()) >= WIDE_PARTITIONS

    def _describe(self, names: list[str], now: Micros, *, send_waits: bool) -> dict[str, TopicState]:
        """Return the topics' states. Their end offsets are always new, and so is all else if a send waits."""
        if self._is_wide and not send_waits and 0 <= now - self._described_at < _DESCRIPTION_LIFE:
            kept = {name: self._topics[name] for name in names if name in self._topics and self._topics[name].ends}
            others = [name for name in names if name not in kept]
            self._topics = self._cluster.with_present_ends(kept) | self._cluster.describe(others)
        else:
            self._topics, self._described_at = self._cluster.describe(names), now
        return self._topics

    def _notice_new_trouble(self, now: Micros) -> None:
        """Hurry the passes when a dead letter or a stuck saga has appeared, since someone will soon ask about it."""
        newest_letter = DeadLetter.objects.aggregate(newest=Max("id"))["newest"]
        newest_stuck = StuckStep.objects.aggregate(newest=Max("id"))["newest"]
        if (newest_letter, newest_stuck) != self._newest_ids:
            self._newest_ids = (newest_letter, newest_stuck)
            self._passes.hurry(now)

    def _ask(self, followed: set[str], request: _Request, *, send_waits: bool) -> None:
        """Ask the followed groups for their offsets, and those that a pass needs."""
        listed = request.listing.has_members
        not_followed = listed.keys() - followed
        self._failures = {name: failure for name, failure in self._failures.items() if name in not_followed}
        forbidden = {
            name
            for name, failure in self._failures.items()
            if failure.problem == FORBIDDEN and request.at - failure.at < _FORBIDDEN_PAUSE
        }
        others = not_followed - forbidden
        self._passes.note_listing(listed, request.at)
        # With no other groups, every round is a pass at no cost.
        topics = {topic for topic, _ in request.ends}
        self._passes.begin_if_due(followed | others, topics, request.at, at_once=send_waits or not others)
        for name in sorted((followed | self._passes.groups_to_ask()) - self._requests.keys()):
            fetcher = self._followed_fetcher if name in followed else self._pass_fetcher
            fetcher.request(name, request.ends)
            self._requests[name] = request

    def _collect(self) -> list[tuple[_Request, CommittedOffsets]]:
        answers = [*self._followed_fetcher.collect(_WAIT_SECONDS), *self._pass_fetcher.collect(_WAIT_SECONDS)]
        return [(self._requests.pop(answer.group), answer) for answer in answers]

    def _store(
        self,
        answers: Collection[tuple[_Request, CommittedOffsets]],
        named: Mapping[str, set[str]],
        topics: Mapping[str, TopicState],
        listing: GroupListing,
    ) -> None:
        """Store the groups and the topics' readers together, so that a pass never shows before its offsets do."""
        with write_transaction():
            rows = ConsumerGroup.objects.select_for_update().order_by("name")
            groups = {row.name: watched_group_of(row) for row in rows}
            changed = []
            for request, answer in sorted(answers, key=lambda each: each[1].group):
                name = answer.group
                self._failures.pop(name, None)
                if name in groups or name in named or answer.offsets:
                    before = groups.get(name) or WatchedGroup(GroupProgress(name, {}))
                    # Another process may have asked later than this one.
                    if before.progress.checked_at <= request.at:
                        groups[name] = _after_answer(before, request, answer, named.get(name, ()))
                        changed.append(name)
                elif answer.problem:
                    self._failures[name] = _Failure(request.at, answer.problem)
            gone = [name for name in changed if name not in named and not groups[name].progress.partitions]
            ConsumerGroup.objects.filter(name__in=gone).delete()
            ConsumerGroup.objects.bulk_create(
                [row_of(groups[name]) for name in changed if name not in gone],
                update_conflicts=True,
                update_fields=["has_members", "offsets", "movements", "checked_at", "problem"],
                unique_fields=["name"],
            )
            passed_at = self._passes.began_at if self._passes.is_completed_by(_asked(answers)) else 0
            _store_readers(topics, groups.values(), listing.problem or self._problem_of_others(), passed_at)
        self._passes.note_answers(_asked(answers), clock.now())

    def _problem_of_others(self) -> str:
        if not self._failures:
            return ""
        name = min(self._failures)
        more = f" and {len(self._failures) - 1:,} more" if len(self._failures) > 1 else ""
        return f"The offsets of the consumer group {name}{more} cannot be read. {self._failures[name].problem}"


def _asked(answers: Collection[tuple[_Request, CommittedOffsets]]) -> dict[str, Micros]:
    return {answer.group: request.at for request, answer in answers}


def _after_answer(
    group: WatchedGroup, request: _Request, answer: CommittedOffsets, named_topics: Collection[str]
) -> WatchedGroup:
    """Apply an answer to a group. After a failure it keeps its last offsets."""
    has_members = request.listing.has_members.get(answer.group)
    if answer.problem:
        return replace(group, progress=replace(group.progress, has_members=has_members, problem=answer.problem))
    does_not_exist = answer.group not in request.listing.has_members and not (request.listing.problem or answer.offsets)
    if does_not_exist:
        has_members = False
    topics = {*named_topics, *(topic for topic, _ in answer.offsets)}
    ends = {partition: end for partition, end in request.ends.items() if partition[0] in topics}
    return group.after(OffsetReading(request.at, has_members, answer.offsets, ends), request.unseen_topics)


def _store_readers(
    topics: Mapping[str, TopicState], groups: Collection[WatchedGroup], problem: str, passed_at: Micros
) -> None:
    """Store which groups read each topic. `passed_at` is the start of a pass that has just ended, or zero."""
    readers = defaultdict(set)
    for group in groups:
        for (topic, _), progress in group.progress.partitions.items():
            if progress.committed is not None:
                readers[topic].add(escape(group.progress.name))
    stored = {row.topic: row for row in TopicConsumers.objects.select_for_update().order_by("topic")}
    rows = []
    for name, state in sorted(topics.items()):
        before = stored.get(name)
        # A topic with no row counts as not listed, which is the truth until a pass has covered it.
        if before is None and not passed_at:
            continue
        checked_at = max(passed_at, before.checked_at if before else 0)
        row = TopicConsumers(name, sorted(readers[name]), _as_sentence(state.problem) or problem, checked_at)
        if before is None or (before.groups, before.problem, before.checked_at) != (
            row.groups,
            row.problem,
            checked_at,
        ):
            rows.append(row)
    TopicConsumers.objects.bulk_create(
        rows, update_conflicts=True, update_fields=["groups", "problem", "checked_at"], unique_fields=["topic"]
    )
    # Nothing keeps these fresh any more.
    TopicConsumers.objects.filter(topic__in=stored.keys() - topics.keys()).delete()


def _has_send_waiting_since(time: Micros) -> bool:
    waiting = OutboxMessage.objects.filter(state=OutboxState.QUEUED, awaits_offsets=True)
    return waiting.filter(requested_at__gt=time).exists()


def _without_monitors(listing: GroupListing) -> GroupListing:
    """Leave out this monitor's group and those of other monitors, which read every topic and serve no step."""
    own_group = group_id()
    has_members = {
        name: value
        for name, value in listing.has_members.items()
        if name != own_group and not _MONITORS_GROUP.fullmatch(name)
    }
    return listing._replace(has_members=has_members)


def _named_groups(definitions: ActiveDefinitions) -> dict[str, set[str]]:
    """Give each group that a step's `consumer` names, with the topics of the definitions that name it."""
    named: dict[str, set[str]] = defaultdict(set)
    for definition in definitions.followed.values():
        for step in definition.steps.values():
            for name in step.consumers:
                named[name] |= definition.topics
    return dict(named)


def _possible_destinations(definitions: ActiveDefinitions) -> list[str]:
    """List every topic that a retry or a re-send could go to."""
    waiting = DeadLetter.objects.filter(status__in=WAITING_STATUSES, saga__isnull=True)
    topics = {*definitions.catalog.topics, *waiting.values_list("original_topic", flat=True).distinct()}
    topics |= {source.retry_to for each in definitions.followed.values() for source in each.dead_letters}
    # A letter's header can hold any text, and one name that the client refuses would fail the request for all.
    return sorted(topic for topic in topics if topic and _TOPIC_NAME.fullmatch(topic))


def _as_sentence(problem: str) -> str:
    return f"{problem.rstrip('.')}." if problem else ""
