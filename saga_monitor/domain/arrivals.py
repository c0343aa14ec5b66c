"""Holds what is proven of when a saga's late records reached Kafka, whatever their producers' clocks say.

Like Kafka's outages, this is no part of the fold. It only puts off deadlines, and lets an answer follow a send.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from saga_monitor.domain.summary import Signals, SignalTimes, Summary
from saga_monitor.domain.times import Micros


class Arrival(NamedTuple):
    """Bounds the moment at which a record reached Kafka, by the monitor's own clock."""

    after: Micros
    """A moment at which its partition did not hold it yet."""
    stored_at: Micros


Arrivals = Mapping[Micros, Arrival]
"""The arrival of each late record of a saga, by its Kafka time. Of records with one time, that of the first."""
NO_ARRIVALS: Arrivals = MappingProxyType({})


class SinceSend(NamedTuple):
    """Tells which of a saga's late records came after a retry or a re-send."""

    arrivals: Arrivals
    requested_at: Micros
    claimed_at: Micros

    def includes(self, *times: Micros) -> bool:
        """Say whether a record of one of these Kafka times was appended after the request, and read after the send."""
        arrivals = (self.arrivals[time] for time in times if time in self.arrivals)
        return any(each.after >= self.requested_at and each.stored_at > self.claimed_at for each in arrivals)


def arrived(arrivals: Arrivals, time: Micros) -> Micros:
    """Return the earliest moment at which the saga's record of this Kafka time can have reached Kafka."""
    return arrivals[time].after if time in arrivals else time


def as_arrived(arrivals: Arrivals, signals: Signals) -> Signals:
    """Return the signals with each late record's arrival in place of its Kafka time."""
    if not arrivals:
        return signals
    moved = {}
    for slot, seen in signals.items():
        first, last = arrived(arrivals, seen.first_kafka), arrived(arrivals, seen.last_kafka)
        moved[slot] = SignalTimes(seen.first, seen.last, first, max(first, last))
    return moved


def with_new_arrivals(arrivals: Arrivals, summary: Summary, new: Arrivals) -> dict[Micros, Arrival]:
    """Add the arrivals of records that the summary is about to take, and drop those that it has no use for.

    A record of a time that the summary has already may be a copy of an earlier one, so its arrival proves nothing.
    """
    known = {time for seen in summary.signals.values() for time in (seen.first_kafka, seen.last_kafka)}
    known.update(reply.kafka_time for replies in summary.replies.values() for reply in replies)
    known.update(time for each in summary.blocked_steps.values() for time in (each.first_attempt, each.last_attempt))
    kept = {time: arrival for time, arrival in arrivals.items() if time in known}
    return kept | {time: arrival for time, arrival in new.items() if time not in known}


def merged_arrivals(one: Arrivals, other: Arrivals) -> dict[Micros, Arrival]:
    """Return the arrivals of two parts of a saga."""
    return {**one, **other} | {time: min(one[time], other[time]) for time in one.keys() & other.keys()}
