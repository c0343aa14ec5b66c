"""Works out when a saga was stuck, from its signals' Kafka times. So a time in which no monitor ran counts too."""

from itertools import pairwise
from typing import NamedTuple

from saga_monitor.domain.arrivals import as_arrived
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.outages import NO_OUTAGES, Outages
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.summary import Signals, SignalTimes, Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict, judge

# Each wait costs a verdict. A saga with more of them than this remembers the latest.
_MAX_WAITS = 20


class Period(NamedTuple):
    """One time for which a saga was stuck."""

    began: Micros
    ended: Micros | None
    """None while it lasts."""
    steps: tuple[str, ...]


def stuck_periods(
    definition: Definition,
    summary: Summary,
    verdict: Verdict,
    resolved_at: Micros | None = None,
    outages: Outages = NO_OUTAGES,
) -> list[Period]:
    """Return the periods in which the saga with this summary and verdict was stuck, oldest first."""
    periods: list[Period] = []
    if _may_have_waited(definition, verdict.deadline_from, verdict.deadline_from, resolved_at or verdict.waits_from):
        signals = as_arrived(verdict.arrivals, attribute_replies(definition, summary)[0])
        for since, until in _long_waits(definition, signals, verdict, resolved_at):
            then = judge(definition, Summary(_as_of(signals, since)), until, None, outages)
            if then and then.stuck and then.deadline is not None:
                _append(periods, Period(max(then.deadline, since), until, then.shape.at))
    if verdict.stuck and verdict.deadline is not None:
        _append(periods, Period(max(verdict.deadline, verdict.waits_from), None, verdict.shape.at))
    return periods


def _may_have_waited(definition: Definition, started_at: Micros, since: Micros, until: Micros) -> bool:
    """Say whether a saga could have become stuck between these times, at whichever step."""
    is_past_deadline = definition.deadline is not None and until > started_at + definition.deadline
    return is_past_deadline or until - since > definition.shortest_timeout


def _long_waits(
    definition: Definition, signals: Signals, verdict: Verdict, resolved_at: Micros | None
) -> list[tuple[Micros, Micros]]:
    """Return the spans between a saga's signals, up to its resolution, in which it may have been stuck."""
    times = {verdict.waits_from, *(seen.first_kafka for seen in signals.values())}
    if resolved_at is not None:
        times = {resolved_at, *(time for time in times if time < resolved_at)}
    waits = [wait for wait in pairwise(sorted(times)) if _may_have_waited(definition, verdict.deadline_from, *wait)]
    return waits[-_MAX_WAITS:]


def _as_of(signals: Signals, time: Micros) -> Signals:
    """Return the signals as they stood at a Kafka time, as far as their first and last sightings tell."""
    return {
        name: seen if seen.last_kafka <= time else SignalTimes(seen.first, seen.first, *[seen.first_kafka] * 2)
        for name, seen in signals.items()
        if seen.first_kafka <= time
    }


def _append(periods: list[Period], period: Period) -> None:
    """Add a period, or extend the last one where this goes on from it at the same steps."""
    if periods and (periods[-1].ended, periods[-1].steps) == (period.began, period.steps):
        periods[-1] = periods[-1]._replace(ended=period.ended)
    else:
        periods.append(period)
