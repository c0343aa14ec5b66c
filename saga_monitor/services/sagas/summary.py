"""Summarizes the sagas that a filter finds: how many, how much money, which errors, and what they have in common."""

import math
from dataclasses import dataclass, replace
from functools import partial

from saga_monitor.domain.telling_values import Telling
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.services.sagas.error_groups import ErrorGroup, group_errors
from saga_monitor.services.sagas.in_common import SAMPLE_SIZE, InCommon, SagaSet, find_in_common
from saga_monitor.services.sagas.queries import SagaFilter, filter_sagas
from saga_monitor.services.sagas.totals import SetTotals, counted_totals, scanned_totals, totals_of
from saga_monitor.store import saga_samples

MAX_EXACT = 5000
"""A set of up to this many sagas is read whole, so all its counts are exact. Of a larger one, a sample is read."""

# A live list is rendered again with each change. Its summary of a set larger than this is kept for a while,
_MAX_SUMMARIZED_EACH_TIME = 500
_LIVE_LIFETIME_FACTOR = 50
# unless the set grows or shrinks by about this factor.
_NOTICEABLE_CHANGE = 1.05


@dataclass(frozen=True)
class SagaSummary:
    """What a person needs to know of a set of sagas before acting on it."""

    saga_filter: SagaFilter
    totals: SetTotals
    errors: list[ErrorGroup]
    more_errors: int
    """How many smaller groups `errors` leaves out."""
    in_common: InCommon
    sample_size: int | None
    """Where the errors and the values are estimated from a sample: how many sagas it has."""

    def narrowed_to(self, telling: Telling) -> SagaFilter:
        """Return the filter of those of the set's sagas that have these values."""
        narrowed = replace(self.saga_filter, type=telling.saga_type)
        for field, value in telling.values:
            narrowed = narrowed.with_field(field, value)
        return narrowed


def summarize(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> SagaSummary:
    """Summarize a set as it is now. Whatever its size, a bounded number of its sagas is read for all but the totals."""
    return _summarize(definitions, actor, saga_filter, counted_totals(definitions, actor, saga_filter))


def live_summary(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> SagaSummary:
    """Summarize a set for a page that asks again and again. Of a large set, it may be some seconds old.

    Totals that the counters give are always those of the moment, as is the count that the list itself shows.
    """
    totals = counted_totals(definitions, actor, saga_filter)
    if totals is None:
        return _recent_summary(definitions, actor, saga_filter, None)
    if totals.count <= _MAX_SUMMARIZED_EACH_TIME:
        return _summarize(definitions, actor, saga_filter, totals)
    rough_count = round(math.log(totals.count, _NOTICEABLE_CHANGE))
    return replace(_recent_summary(definitions, actor, saga_filter, rough_count), totals=totals)


@cache_large_results(_LIVE_LIFETIME_FACTOR, lambda summary: summary.totals.count, _MAX_SUMMARIZED_EACH_TIME)
def _recent_summary(
    definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter, _rough_count: int | None
) -> SagaSummary:
    return summarize(definitions, actor, saga_filter)


def _summarize(
    definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter, totals: SetTotals | None
) -> SagaSummary:
    """Summarize a set, whose `totals` are given if the counters can tell them."""
    matching = filter_sagas(definitions, actor, saga_filter)
    if totals and not totals.count:
        sagas: list[saga_samples.SampledSaga] | None = []
    elif totals and totals.count > MAX_EXACT:
        sagas = None
    else:
        sagas = saga_samples.whole_set(matching, MAX_EXACT)

    if sagas is None:
        totals = totals or scanned_totals(definitions, actor, saga_filter)
        sample = saga_samples.sample_of(matching, totals.count, SAMPLE_SIZE)
        saga_set = SagaSet(saga_filter, sample, totals.count, partial(saga_samples.members, matching))
    else:
        totals = totals_of(sagas)
        saga_set = SagaSet(saga_filter, sagas, totals.count, {saga.id for saga in sagas}.intersection)

    errors, more_errors = group_errors(definitions, saga_filter, saga_set.sagas, saga_set.scale)
    sample_size = len(saga_set.sagas) if saga_set.is_sample else None
    return SagaSummary(saga_filter, totals, errors, more_errors, find_in_common(definitions, saga_set), sample_size)
