"""Tells from a consumer group's committed offsets whether a service has read a record.

An offset at or before the record means that the record will still be delivered. An offset past it does not prove that
the work was done, since many consumers commit first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros


class Position(NamedTuple):
    """Where a record is in Kafka: a `RecordPosition` whose parts have names."""

    topic: str
    partition: int
    offset: int


class PartitionProgress(NamedTuple):
    """How far one group has read one partition."""

    committed: int | None
    """The next offset that the group will read. None where it has never committed one."""
    end: int
    stalled_since: Micros | None = None
    """Since when the partition has had unread records while `committed` stood still. None where it has none."""


@dataclass(frozen=True)
class GroupProgress:
    """One consumer group of a service, as last seen."""

    name: str
    partitions: Mapping[PartitionId, PartitionProgress]
    has_members: bool | None = None
    """None where the cluster does not list the group."""
    checked_at: Micros = 0
    """When its offsets were last read. Zero where they never were."""
    problem: str = ""
    """Why the last try to read them failed. The offsets are then those of an earlier try."""

    def has_read(self, position: Position) -> bool:
        """Whether the group has committed an offset past the record."""
        progress = self.partitions.get((position.topic, position.partition))
        return progress is not None and progress.committed is not None and progress.committed > position.offset

    def reads(self, topic: str) -> bool:
        """Whether the group has committed an offset on any partition of the topic."""
        return any(name == topic and each.committed is not None for (name, _), each in self.partitions.items())


class Consumption(StrEnum):
    """Whether a record has been read by the service that it is meant for."""

    READ = "read"
    UNREAD = "unread"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class ReadStatus:
    """What the groups' offsets say about one record."""

    consumption: Consumption
    position: Position
    group: str | None
    """The group that has not read it, or else one that has."""
    detail: str
    """The same, as a sentence for a person."""


@dataclass(frozen=True)
class Readers:
    """The groups that should read one topic for one step."""

    groups: Sequence[GroupProgress]
    named: bool = False
    """They are the step's `consumer`. Otherwise they are all the groups that were found on the topic."""
    problem: str = ""
    """Why the cluster may have other groups than those that were found."""

    def status_of(self, position: Position) -> ReadStatus:
        """Say whether these groups have read a record. One group that has not is enough to make it unread."""
        record = f"the record at {position.topic}, partition {position.partition}, offset {position.offset}"
        known = [group for group in self.groups if group.checked_at]
        for group in known:
            if not group.has_read(position):
                return ReadStatus(Consumption.UNREAD, position, group.name, f"{group.name} has not read {record}.")
        for group in self.groups:
            if not group.checked_at:
                cause = group.problem or "They have not been read yet."
                detail = f"The offsets of the consumer group {group.name} are not known. {cause}"
                return ReadStatus(Consumption.UNKNOWN, position, group.name, detail)
        if not known:
            cause = self.problem or "No consumer group has committed an offset on that topic."
            detail = f"The monitor cannot tell whether {record} was read. {cause} {NAME_THE_CONSUMER}"
            return ReadStatus(Consumption.UNKNOWN, position, None, detail)
        detail = f"{', '.join(group.name for group in known)} committed an offset past {record}."
        if self.problem and not self.named:
            detail += f" Another group may not have. {self.problem}"
        return ReadStatus(Consumption.READ, position, known[0].name, detail)


NAME_THE_CONSUMER = "Name the step's consumer in its definition, or let the monitor describe the service's group."


def least_read(statuses: Sequence[ReadStatus]) -> ReadStatus | None:
    """Pick the status that speaks most against another send: unread, then unknown, then read."""
    order = (Consumption.UNREAD, Consumption.UNKNOWN, Consumption.READ)
    return min(statuses, key=lambda status: order.index(status.consumption), default=None)
