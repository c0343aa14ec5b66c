"""Summarizes the sagas that a filter finds: how many, how much money, which errors, and what they have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from django.db.models import Max, QuerySet

from saga_monitor.domain.telling_values import Telling
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.query_cache import cache_large_results, rough_count
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.error_groups import ErrorGroup, group_errors
from saga_monitor.services.sagas.in_common import SAMPLE_SIZE, InCommon, SagaSet, find_in_common
from saga_monitor.services.sagas.queries import SagaFilter, filter_sagas, with_present_type
from saga_monitor.services.sagas.totals import SetTotals, counted_totals, is_counted, totals_of
from saga_monitor.store import saga_samples
from saga_monitor.store.amounts import scan
from saga_monitor.store.models import AuditEntry, Saga

MAX_EXACT = 5000
"""A set of up to this many sagas is read whole, so all its counts are exact. Of a larger one, a sample is read."""

# A scan lists the ids of a set up to this size, which spares its sample a second pass. They take a few megabytes.
_MAX_LISTED_IDS = 100_000

# A summary that is costly is kept for this many times as long as it took.
_LIFETIME_FACTOR = 50
# It is costly if its queries may have read more sagas than this,
_MAX_READ_EACH_TIME = 10_000
# and on a live page, which is rendered again with each change, also if its set has more than this.
_MAX_SUMMARIZED_EACH_RENDER = 500
# Reading more sagas than this takes long enough for a person to notice.
_MAX_READ_UNNOTICED = 50_000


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
    candidates: int
    """The most sagas that had to be read to find the set."""

    def narrowed_to(self, telling: Telling) -> SagaFilter:
        """Return the filter of those of the set's sagas that have these values."""
        narrowed = replace(self.saga_filter, type=telling.saga_type)
        for name, value in telling.values:
            narrowed = narrowed.with_field(name, value)
        return narrowed


@dataclass(frozen=True)
class _Question:
    """A request for a summary. One that was kept may answer an equal request."""

    definitions: ActiveDefinitions
    actor: Actor
    saga_filter: SagaFilter
    last_action: int | None
    """The id of the latest audit entry, so that nobody sees a summary from before their own action."""
    rough_count: int | None
    totals: SetTotals | None = field(compare=False)
    """Those of the moment, if the counters can tell them."""


def summarize(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> SagaSummary:
    """Summarize a set. For all but the totals, a bounded number of its sagas is read.

    In a large store the summary may be some seconds old. Totals that the counters give are those of the moment.
    """
    return _ask(_answer, definitions, actor, saga_filter)


def live_summary(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> SagaSummary:
    """Do as `summarize` for a page that asks again and again, and so also keep the summary of a middling set."""
    return _ask(_answer_page, definitions, actor, saga_filter)


def may_take_long(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> bool:
    """Say whether the summary of a set may have to read so many sagas that a page should not wait for it."""
    saga_filter = with_present_type(definitions, saga_filter)
    return not is_counted(saga_filter) and _count_candidates(SagaCounts(), saga_filter) > _MAX_READ_UNNOTICED


def _count_candidates(counts: SagaCounts, saga_filter: SagaFilter) -> int:
    """Count the sagas that fit as much of a filter as the counters know."""
    is_of_stuck = bool(saga_filter.stuck or saga_filter.cause)
    return counts.count(saga_filter.type, saga_filter.states, saga_filter.step, stuck=is_of_stuck)


def _ask(
    answer: Callable[[_Question], SagaSummary], definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter
) -> SagaSummary:
    saga_filter = with_present_type(definitions, saga_filter)
    last_action = AuditEntry.objects.aggregate(last=Max("id"))["last"]
    totals = counted_totals(definitions, actor, saga_filter)
    size = rough_count(totals.count) if totals else None
    summary = answer(_Question(definitions, actor, saga_filter, last_action, size, totals))
    return replace(summary, totals=totals) if totals else summary


@cache_large_results(_LIFETIME_FACTOR, lambda summary: summary.totals.count, larger_than=_MAX_SUMMARIZED_EACH_RENDER)
def _answer_page(question: _Question) -> SagaSummary:
    return _answer(question)


@cache_large_results(_LIFETIME_FACTOR, lambda summary: summary.candidates, larger_than=_MAX_READ_EACH_TIME)
def _answer(question: _Question) -> SagaSummary:
    definitions, saga_filter = question.definitions, question.saga_filter
    matching = filter_sagas(definitions, question.actor, saga_filter)
    counts = SagaCounts()
    if question.totals:
        totals, ids, candidates = question.totals, None, question.totals.count
    else:
        scanned = scan(matching, _MAX_LISTED_IDS)
        totals, ids = totals_of(scanned), scanned.ids
        candidates = _count_candidates(counts, saga_filter)

    saga_set = _read_set(saga_filter, matching, totals.count, ids)
    errors, more_errors = group_errors(definitions, saga_filter, saga_set.sagas, saga_set.scale)
    in_common = find_in_common(definitions, saga_set, counts)
    sample_size = len(saga_set.sagas) if saga_set.is_sample else None
    return SagaSummary(saga_filter, totals, errors, more_errors, in_common, sample_size, candidates)


def _read_set(saga_filter: SagaFilter, matching: QuerySet[Saga], count: int, ids: list[int] | None) -> SagaSet:
    """Read all of a set's sagas or a sample of them, by their `ids` if those are known."""
    if count > MAX_EXACT and ids is None:
        sample = saga_samples.sample_of(matching, count, SAMPLE_SIZE)
        return SagaSet(saga_filter, sample, count, partial(saga_samples.members, matching))
    if count > MAX_EXACT and ids:
        sample = saga_samples.with_ids(saga_samples.thinned(ids, SAMPLE_SIZE))
        return SagaSet(saga_filter, sample, count, set(ids).intersection)
    if ids is not None:
        sagas = saga_samples.with_ids(ids)
    elif count:
        # The set may have grown since it was counted.
        sagas = saga_samples.read(matching, 2 * MAX_EXACT)
    else:
        sagas = []
    return SagaSet(saga_filter, sagas, len(sagas), {saga.id for saga in sagas}.intersection)
