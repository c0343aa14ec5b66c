"""Follows a consumer group's offsets from one reading to the next: where they move, and where they stand still."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from saga_monitor.domain.consumer_groups import GroupProgress, PartitionProgress
from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import SECOND, Micros

COMMIT_DELAY = 6 * SECOND
"""How long a commit may trail the work. Kafka's clients commit every 5 s by default."""
STALL_WINDOW = 15 * SECOND
"""A partition is stalled once its offset has stood still for this long with records unread: three missed commits."""
# Of a longer time between two readings, only this much counts as watched.
_MAX_GAP = 5 * SECOND


class Movement(NamedTuple):
    """What the earlier readings of one partition showed."""

    moved_at: Micros = 0
    """When its committed offset was last seen to change. Zero where it never was."""
    target: int = 0
    target_at: Micros = 0
    """The partition ended at `target` at this time, and the group has not got there yet. Its age measures a backlog."""


class OffsetReading(NamedTuple):
    """What the cluster said of a group at one time."""

    at: Micros
    has_members: bool | None
    committed: Mapping[PartitionId, int]
    ends: Mapping[PartitionId, int]
    """The end offset of each partition to follow."""


@dataclass(frozen=True)
class WatchedGroup:
    """A group's progress, with the movement of each of its partitions."""

    progress: GroupProgress
    movements: Mapping[PartitionId, Movement] = field(default_factory=dict)

    def after(self, reading: OffsetReading, unseen_topics: Collection[str] = ()) -> "WatchedGroup":
        """Return the group as it stands after a reading. It keeps its offsets on the topics that were not seen."""
        before = self.progress
        # Consumers need time to find their feet after an outage or a start, so every stall begins anew then.
        begins_anew = bool(before.problem) or (before.has_members is False and reading.has_members is True)
        unwatched = max(0, reading.at - before.checked_at - _MAX_GAP)
        partitions = {
            partition: progress._replace(stalled_since=None)
            for partition, progress in before.partitions.items()
            if partition[0] in unseen_topics
        }
        movements = {}
        for partition, end in reading.ends.items():
            committed = reading.committed.get(partition)
            earlier = before.partitions.get(partition)
            has_moved = committed != (earlier.committed if earlier else None)
            stalled_since = None
            if (committed or 0) < end:
                stalled_since = reading.at
                if earlier and earlier.stalled_since is not None and not has_moved and not begins_anew:
                    stalled_since = earlier.stalled_since + unwatched
            partitions[partition] = PartitionProgress(committed, max(end, committed or 0), stalled_since)

            movement = self.movements.get(partition, Movement())
            if has_moved and before.checked_at:
                movement = movement._replace(moved_at=reading.at)
            if (committed or 0) >= movement.target:
                movement = movement._replace(target=end, target_at=reading.at)
            movements[partition] = movement

        group = WatchedGroup(GroupProgress(before.name, partitions, reading.has_members, reading.at), movements)
        # A consumer that assigns partitions to itself, as Flink's and Spark's do, commits without being a member.
        if reading.has_members is False and self._commits_without_members(group):
            return replace(group, progress=replace(group.progress, has_members=None))
        return group

    def _commits_without_members(self, later: "WatchedGroup") -> bool:
        if self.progress.has_members is False:
            # One change may be that of a member that came and went between two readings.
            return self.is_moving() and later.moved_at() == later.progress.checked_at
        return self.progress.has_members is None and not self.progress.problem and later.is_moving()

    def moved_at(self, *, besides: PartitionId | None = None) -> Micros:
        """Return when an offset was last seen to change, or zero."""
        return max((each.moved_at for partition, each in self.movements.items() if partition != besides), default=0)

    def is_moving(self) -> bool:
        """Whether any offset has changed within the window."""
        return self.progress.checked_at - self.moved_at() < STALL_WINDOW

    def still_for(self, partition: PartitionId) -> Micros:
        """Return for how long the partition was seen to stand still with records unread."""
        progress = self.progress.partitions.get(partition)
        if progress is None or progress.stalled_since is None:
            return 0
        return self.progress.checked_at - progress.stalled_since

    def stalled(self, awaited: Collection[PartitionId], window: Micros = STALL_WINDOW) -> list[PartitionId]:
        """List the partitions that have stood still for the window, the longest first.

        One unread offset may be a transaction's marker, and a partition with no commit may hold only records from
        before the group began. Those count only if they are `awaited`: a stuck saga's record is unread there.
        """
        stalled = [
            partition
            for partition, (committed, end, _) in self.progress.partitions.items()
            if self.still_for(partition) >= window
            and (partition in awaited or (committed is not None and end - committed > 1))
        ]
        return sorted(stalled, key=lambda partition: (-self.still_for(partition), partition))

    def is_clearing_a_backlog(self) -> bool:
        """Whether some partition moves, and has still not reached the records that it had two commits ago."""
        now = self.progress.checked_at
        return any(
            now - each.moved_at < STALL_WINDOW and now - each.target_at >= 2 * COMMIT_DELAY
            for each in self.movements.values()
        )
