"""Matches the copies of a step's record with the dead letters that they became.

A record can be in Kafka several times: its service may repeat it, and each retry or re-send adds a copy. A copy that
was dead-lettered has certainly been read. Any other may still be waiting for its consumer.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

from saga_monitor.domain.consumer_groups import Position
from saga_monitor.domain.times import Micros


class Copy(NamedTuple):
    """One copy of a step's record in Kafka."""

    position: Position
    time: Micros
    action_id: bytes | None = None
    """The value of its action header, where the monitor sent it."""


class Attempt(NamedTuple):
    """One record in a dead-letter topic, with what it tells of the copy that failed."""

    time: Micros
    origin: Position | None
    action_id: bytes | None
    keeps_headers: bool
    """Its format passes the failed record's headers on, so one with no action header is not the monitor's copy."""


def not_dead_lettered(
    copies: Iterable[Copy], attempts: Iterable[Attempt], unread: Collection[Position] = ()
) -> list[Copy]:
    """List the copies that no attempt accounts for. Each attempt accounts for one copy at most.

    `unread` are the copies that the committed offsets have not passed. Commits trail the work, so an attempt may still
    be one of theirs, but it is put down to another copy wherever it can be.
    """
    in_order = sorted(copies, key=lambda copy: (copy.position in unread, copy.time))
    by_mark: dict[bytes | Position | None, deque[int]] = defaultdict(deque)
    for index, copy in enumerate(in_order):
        by_mark[copy.action_id].append(index)
        by_mark[copy.position].append(index)
    taken: set[int] = set()
    unidentified = []
    for attempt in sorted(attempts, key=lambda attempt: attempt.time):
        mark = attempt.origin if attempt.action_id is None else attempt.action_id
        if mark is None:
            unidentified.append(attempt)
        elif (first := _first_left(by_mark[mark], taken)) is not None:
            taken.add(first)

    # A consumer reads in order, so an attempt that does not say where it came from is the first such copy's.
    queues: dict[tuple[bool, bool], deque[int]] = defaultdict(deque)
    for index, copy in enumerate(in_order):
        queues[copy.position in unread, copy.action_id is not None].append(index)
    for attempt in unidentified:
        firsts = [first for queue in queues.values() if (first := _first_left(queue, taken)) is not None]
        if possible := [index for index in firsts if _could_be(attempt, in_order[index])]:
            taken.add(min(possible))
    return [copy for index, copy in enumerate(in_order) if index not in taken]


def latest_repeat(copies: Collection[Copy], attempts: Collection[Attempt]) -> Copy | None:
    """Find the last copy that the record's own sender has added since those that were dead-lettered.

    An older copy that was not dead-lettered does not count: its consumer has gone past it.
    """
    remaining = not_dead_lettered(copies, attempts)
    failed_at = [copy.time for copy in set(copies).difference(remaining)] or [attempt.time for attempt in attempts]
    latest = max((copy for copy in remaining if copy.action_id is None), key=lambda copy: copy.time, default=None)
    return latest if latest and all(latest.time > time for time in failed_at) else None


def _first_left(indexes: deque[int], taken: Collection[int]) -> int | None:
    while indexes and indexes[0] in taken:
        indexes.popleft()
    return indexes[0] if indexes else None


def _could_be(attempt: Attempt, copy: Copy) -> bool:
    return copy.time <= attempt.time and (copy.action_id is None or not attempt.keeps_headers)
