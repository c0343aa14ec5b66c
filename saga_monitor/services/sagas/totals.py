"""Counts the sagas that a filter finds and adds up their amounts: exactly, and from counters where possible."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from saga_monitor.domain.money import Totals, add_totals
from saga_monitor.domain.states import Resolution, SagaState
from saga_monitor.domain.times import HOUR, MINUTE, Micros
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.services.sagas.queries import OUTCOMES, SagaFilter, filter_sagas, with_present_type
from saga_monitor.store import clock
from saga_monitor.store.amount_parts import AmountSum
from saga_monitor.store.amounts import AmountGauges, Scan, cohort_amounts, scan
from saga_monitor.store.metrics import COHORT, MINUTES_KEPT, cohort_label, outcome_in, rollups_between, sum_rollups
from saga_monitor.store.snapshots import read_snapshot


@dataclass(frozen=True)
class SetTotals:
    """How many sagas a set has, and how much money."""

    count: int
    amounts: Totals
    without_amount: int
    """How many of them have no amount, and so are in no total."""
    counted_at: Micros


class _Period(NamedTuple):
    """The sagas that started from `since` to before `until`. None leaves a side open."""

    grain: Micros | None
    """That of the rollups which cover exactly this period, if any do."""
    since: Micros | None
    until: Micros | None


def totals_of(scanned: Scan) -> SetTotals:
    return _totals(scanned.sagas, scanned.amounts)


def is_counted(saga_filter: SagaFilter) -> bool:
    """Say whether the counters or the rollups can tell a set's totals, which is cheap for a set of any size."""
    rest = replace(saga_filter, type="", states=())
    if saga_filter.stuck:
        return replace(rest, stuck=None, step="").is_empty
    is_of_cohorts = replace(rest, outcome="", started_from=None, started_before=None).is_empty
    return is_of_cohorts and saga_filter.outcome in ("", *OUTCOMES)


def counted_totals(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> SetTotals | None:
    """Return a set's totals if it `is_counted`."""
    if not is_counted(saga_filter):
        return None
    saga_filter = with_present_type(definitions, saga_filter)
    with read_snapshot():
        if saga_filter.stuck:
            return _stuck_totals(saga_filter)
        return _added([_period_totals(definitions, actor, saga_filter, period) for period in _periods(saga_filter)])


def _stuck_totals(saga_filter: SagaFilter) -> SetTotals:
    step = "" if saga_filter.step == NO_STEP else saga_filter.step or None
    count = SagaCounts().count(saga_filter.type, saga_filter.states, saga_filter.step, stuck=True)
    return _totals(count, AmountGauges().stuck(saga_filter.type, saga_filter.states, step))


def _periods(saga_filter: SagaFilter) -> Iterator[_Period]:
    """Part a filter's period into whole hours, the whole minutes beside those, and the seconds that are left."""
    # Older rollups by the minute may be removed at any moment.
    minutes_from = clock.now() - MINUTES_KEPT + HOUR
    for period in _parted(saga_filter.started_from, saga_filter.started_before, HOUR):
        if period.grain is None and period.since is not None and period.since >= minutes_from:
            yield from _parted(period.since, period.until, MINUTE)
        else:
            yield period


def _parted(since: Micros | None, until: Micros | None, grain: Micros) -> Iterator[_Period]:
    """Yield the part of a period that rollups of this grain cover, and what is left on each side."""
    first = None if since is None else since + -since % grain
    past = None if until is None else until - until % grain
    if first is not None and past is not None and first >= past:
        yield _Period(None, since, until)
        return
    yield _Period(grain, first, past)
    yield from (_Period(None, start, end) for start, end in ((since, first), (past, until)) if start != end)


def _period_totals(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter, period: _Period) -> SetTotals:
    if period.grain is None:
        in_period = replace(saga_filter, started_from=period.since, started_before=period.until)
        return totals_of(scan(filter_sagas(definitions, actor, in_period)))
    labels = cohort_labels(saga_filter)
    rollups = rollups_between(period.grain, period.since, period.until, saga_filter.type)
    count = sum_rollups(rollups.filter(series=COHORT, label__in=labels))
    return _totals(count, cohort_amounts(period.grain, period.since, period.until, saga_filter.type, labels))


def cohort_labels(saga_filter: SagaFilter) -> list[str]:
    """Return the labels of the cohorts that have the filter's states and outcome."""
    states = saga_filter.states or tuple(SagaState)
    labels = (cohort_label(state, outcome) for state in states for outcome in (None, *OUTCOMES))
    wanted = SagaState.RESOLVED if saga_filter.outcome == Resolution.UNKNOWN else saga_filter.outcome
    return [label for label in labels if wanted in ("", outcome_in(label))]


def _totals(count: int, amounts: AmountSum) -> SetTotals:
    return SetTotals(count, amounts.totals, count - amounts.sagas, clock.now())


def _added(parts: list[SetTotals]) -> SetTotals:
    amounts = add_totals(*(part.amounts for part in parts))
    without_amount = sum(part.without_amount for part in parts)
    return SetTotals(sum(part.count for part in parts), amounts, without_amount, clock.now())
