"""Reads the stored progress of the services' consumer groups. It asks the store and never Kafka, so any role may."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from saga_monitor.domain.consumer_groups import GroupProgress, PartitionProgress, Position, Readers, ReadStatus
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.group_movement import Movement, WatchedGroup
from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.store.columns import unescape
from saga_monitor.store.models import ConsumerGroup, TopicConsumers

_NOT_LISTED = "The consumer groups have not been listed yet."


def consumers_of(topic: str) -> TopicConsumers:
    """Give the groups that read a topic, as last listed."""
    return TopicConsumers.objects.filter(topic=topic).first() or TopicConsumers(topic, [], _NOT_LISTED)


class ConsumerPositions:
    """A snapshot of every group's progress. It is read from the store when it is first needed."""

    def status_of(self, definition: Definition | None, step: str, position: Position) -> ReadStatus:
        """Say whether the service behind a step has read a record. An orphan letter has no definition."""
        return self.readers(definition, step, position.topic).status_of(position)

    def readers(self, definition: Definition | None, step: str, topic: str) -> Readers:
        """Give the groups that should read a topic for a step: its `consumer`, or else those found on the topic."""
        named = [self._group(name) for name in _named_consumers(definition, step, topic)]
        if named:
            # Of several, one may read the step's commands and another its compensations.
            return Readers([group for group in named if not group.checked_at or group.reads(topic)] or named, True)
        listed = self._topics.get(topic)
        if listed is None:
            return Readers([], problem=_NOT_LISTED)
        return Readers([self._group(unescape(name)) for name in listed.groups], problem=listed.problem)

    def checked_at(self, topic: str) -> Micros:
        """Give the time from which every group of the cluster has been asked about this topic, or zero."""
        listed = self._topics.get(topic)
        return listed.checked_at if listed else 0

    @cached_property
    def groups(self) -> dict[str, GroupProgress]:
        """Every stored group, by name."""
        return {name: group.progress for name, group in self.watched_groups.items()}

    @cached_property
    def watched_groups(self) -> dict[str, WatchedGroup]:
        """Every stored group with the movement of its partitions, by name."""
        return {row.name: watched_group_of(row) for row in ConsumerGroup.objects.all()}

    @cached_property
    def _topics(self) -> dict[str, TopicConsumers]:
        return TopicConsumers.objects.in_bulk()

    def _group(self, name: str) -> GroupProgress:
        return self.groups.get(name) or GroupProgress(name, {})


def progress_of(row: ConsumerGroup) -> GroupProgress:
    """Unpack a stored group."""
    partitions = {partition: PartitionProgress(*fields) for partition, fields in _by_partition(row.offsets).items()}
    return GroupProgress(row.name, partitions, row.has_members, row.checked_at, row.problem)


def watched_group_of(row: ConsumerGroup) -> WatchedGroup:
    """Unpack a stored group with the movement of its partitions."""
    movements = {partition: Movement(*fields) for partition, fields in _by_partition(row.movements).items()}
    return WatchedGroup(progress_of(row), movements)


def row_of(group: WatchedGroup) -> ConsumerGroup:
    """Pack a group for the store."""
    progress = group.progress
    return ConsumerGroup(
        name=progress.name,
        has_members=progress.has_members,
        offsets=_by_topic(progress.partitions),
        movements=_by_topic(group.movements),
        checked_at=progress.checked_at,
        problem=progress.problem,
    )


def _by_partition(by_topic: Mapping[str, list[list[Any]]]) -> dict[PartitionId, list[Any]]:
    return {(topic, number): fields for topic, rows in by_topic.items() for number, fields in enumerate(rows)}


def _by_topic(by_partition: Mapping[PartitionId, tuple[Any, ...]]) -> dict[str, list[list[Any]]]:
    """Nest by topic. Every partition of a topic must be there, since its place in the list is its number."""
    by_topic: dict[str, list[list[Any]]] = {}
    for (topic, _), fields in sorted(by_partition.items()):
        by_topic.setdefault(topic, []).append(list(fields))
    return by_topic


def _named_consumers(definition: Definition | None, step: str, topic: str) -> tuple[str, ...]:
    """Give the step's `consumer`. It says nothing about a topic outside the definition, such as a `retry_to`."""
    if definition is None or step not in definition.steps or topic not in definition.topics:
        return ()
    return definition.steps[step].consumers
