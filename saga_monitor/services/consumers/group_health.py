"""Sums up how each of the services' consumer groups is doing. The monitor's own lag is in `services.monitoring`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from saga_monitor.domain.group_movement import WatchedGroup
from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.stuck_causes import awaited_partitions, why_offsets_are_unknown
from saga_monitor.domain.times import Micros
from saga_monitor.services.consumers.cause_judge import last_awaited_offsets
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import clock


class Stall(NamedTuple):
    """A partition on which a group stands still with records unread."""

    topic: str
    partition: int
    offset: int | None
    duration: Micros


@dataclass(frozen=True)
class GroupHealth:
    """One group, as last seen."""

    name: str
    topics: list[str]
    has_members: bool | None
    lag: int
    """The offsets that it has yet to read, on the partitions where it has committed one."""
    stalls: list[Stall]
    checked_at: Micros
    problem: str


def group_health(definitions: ActiveDefinitions) -> tuple[list[GroupHealth], list[str]]:
    """List the groups, those with trouble first, and the reasons why the cluster may have others."""
    positions = ConsumerPositions()
    last_awaited = last_awaited_offsets()
    groups = [_health_of(group, last_awaited) for group in positions.watched_groups.values()]
    groups.sort(key=lambda group: (not (group.problem or group.stalls or group.has_members is False), group.name))
    problems = {positions.readers(None, "", topic).problem for topic in definitions.catalog.topics}
    return groups, sorted(problems - {""})


def _health_of(group: WatchedGroup, last_awaited: Mapping[PartitionId, int]) -> GroupHealth:
    progress = group.progress
    problem = why_offsets_are_unknown(progress, clock.now())
    committed = {partition: each for partition, each in progress.partitions.items() if each.committed is not None}
    stalled = [] if problem else group.stalled(awaited_partitions(group, last_awaited))
    return GroupHealth(
        name=progress.name,
        topics=sorted({topic for topic, _ in committed}),
        has_members=None if problem else progress.has_members,
        lag=sum(each.end - (each.committed or 0) for each in committed.values()),
        stalls=[Stall(*each, progress.partitions[each].committed, group.still_for(each)) for each in stalled],
        checked_at=progress.checked_at,
        problem=problem,
    )
