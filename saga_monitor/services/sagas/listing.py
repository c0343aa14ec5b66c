"""Lists sagas for the pages: one page with a total, all of them for an export, or those that share a business key."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from django.db.models import QuerySet

from saga_monitor.domain.saga_delta import ALIAS_FIELD
from saga_monitor.domain.spellings import spellings_of
from saga_monitor.domain.times import HOUR, MINUTE, Micros
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.causes import count_with_cause
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.particulars import visible_terms
from saga_monitor.services.sagas.queries import (
    RANKINGS,
    SagaFilter,
    SagaSort,
    filter_sagas,
    page_of,
    search_for,
    searchable_terms,
    with_present_type,
)
from saga_monitor.services.sagas.totals import cohort_labels
from saga_monitor.store import clock
from saga_monitor.store.metrics import COHORT, FAILURE_KINDS, FAILURES, MINUTES_KEPT, rollups_between, sum_rollups
from saga_monitor.store.models import Rollup, Saga
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import Page, in_chunks, page
from saga_monitor.store.saga_search import START

# Counting reads every row that it counts, so it stops here and the page says "more than".
_MAX_COUNTED = 200
# An export of any length holds only this many sagas in memory.
_SAGAS_PER_QUERY = 500
# A saga's page has room for only a few business keys and related sagas, and each key costs a query.
_MAX_BUSINESS_KEYS = 8
_MAX_RELATIVES = 4


@dataclass(frozen=True)
class Listing:
    """One page of sagas, with the number of all that match."""

    page: Page[Saga]
    total: int
    at_least: bool = False
    """Whether more than `total` match. Counting them all would be slow."""


@dataclass(frozen=True)
class BusinessKey:
    """The value of one of a saga's `search` fields, such as an order number."""

    field: str
    value: str
    relatives: list[Saga]
    """Some of the other sagas that have the same value."""
    more: bool
    """Whether further sagas have it."""


def list_with_total(
    definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter, limit: int, cursor: str | None
) -> Listing:
    """Return one page of the sagas that match, with as exact a total as can be had cheaply."""
    saga_filter = with_present_type(definitions, saga_filter)
    total = known_total(saga_filter)
    # The counts of causes trail the sagas by a moment, so a zero among them proves nothing.
    if total == 0 and not saga_filter.cause:
        return Listing(Page([], None), 0)
    search = search_for(definitions, actor, saga_filter)
    current_page = page_of(search, saga_filter.sort, limit, cursor)
    is_only_page = not cursor and not current_page.next
    if is_only_page:
        return Listing(current_page, len(current_page.items))
    if total:
        return Listing(current_page, total)
    # In the page's order, the count can use the page's index. A search by text has an index of its own.
    to_count = search.sagas if saga_filter.q else search.sagas.order_by("-started_at")
    counted = to_count.values("id")[: _MAX_COUNTED + 1].count()
    return Listing(current_page, min(counted, _MAX_COUNTED), at_least=counted > _MAX_COUNTED)


def text_to_search(definitions: ActiveDefinitions, actor: Actor, typed: str) -> str:
    """Strip the text of a search, unless it finds a saga as typed: an id may begin or end with a space."""
    stripped = typed.strip()
    if stripped != typed and filter_sagas(definitions, actor, SagaFilter(q=typed, id_prefix=True)).exists():
        return typed
    return stripped


def every_saga(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> Iterator[list[Saga]]:
    """Give all the sagas that match in the filter's order, a chunk at a time. No query stays open between two."""
    sagas = filter_sagas(definitions, actor, saga_filter).defer("bookkeeping")
    if saga_filter.sort not in RANKINGS:
        return _newest_first(sagas)
    # A saga's place in one of these orders may change, so they are sorted once.
    return _by_ids(sagas, array("q", RANKINGS[saga_filter.sort].ids(sagas)))


def _newest_first(sagas: QuerySet[Saga]) -> Iterator[list[Saga]]:
    cursor = None
    while True:
        current_page = page(sagas, _SAGAS_PER_QUERY, cursor, START)
        yield current_page.items
        cursor = current_page.next
        if not cursor:
            return


def _by_ids(sagas: QuerySet[Saga], row_ids: Sequence[int]) -> Iterator[list[Saga]]:
    for chunk in in_chunks(row_ids, _SAGAS_PER_QUERY):
        found = {saga.pk: saga for saga in sagas.filter(id__in=list(chunk))}
        yield [found[row_id] for row_id in chunk if row_id in found]


def business_keys(definitions: ActiveDefinitions, saga: Saga) -> list[BusinessKey]:
    """Return the saga's `search` values that are not hidden, each with some of the sagas that share it."""
    terms = searchable_terms(definitions, with_hidden=False)
    own_terms = visible_terms(definitions, [saga.pk])[saga.pk]
    keys = [(field, value) for field, values in own_terms.items() for value in values][:_MAX_BUSINESS_KEYS]

    other_sagas = terms.exclude(saga=saga).values_list("saga_id", flat=True)
    ids_by_value = {
        value: list(other_sagas.filter(value__in=spellings_of(value))[: _MAX_RELATIVES + 1]) for _, value in keys
    }
    visible_sagas = Saga.objects.exclude(state=NO_SIGNAL).select_related("series").defer("summary", "bookkeeping")
    sagas_by_id = visible_sagas.in_bulk([saga_id for ids in ids_by_value.values() for saga_id in ids])

    def business_key(field: str, value: str) -> BusinessKey:
        ids = ids_by_value[value]
        relatives = [sagas_by_id[saga_id] for saga_id in dict.fromkeys(ids[:_MAX_RELATIVES]) if saga_id in sagas_by_id]
        label = "also known as" if field == ALIAS_FIELD else field
        return BusinessKey(label, value, relatives, more=len(ids) > _MAX_RELATIVES)

    return [business_key(field, value) for field, value in keys]


def known_total(saga_filter: SagaFilter) -> int | None:
    """Return how many sagas match, if the counters or rollups that the overview shows can tell."""
    saga_filter = replace(saga_filter, id_prefix=False, sort=SagaSort.NEWEST)
    by_type_and_state = SagaFilter(saga_filter.type, saga_filter.states)

    # The counters also know a saga's step, and how many sagas are stuck. They do not count those that are not stuck.
    if saga_filter == replace(by_type_and_state, step=saga_filter.step, stuck=saga_filter.stuck or None):
        return SagaCounts().count(saga_filter.type, saga_filter.states, saga_filter.step, stuck=bool(saga_filter.stuck))

    # The causes are counted by step. Without one, a saga that waits for parallel steps would count twice.
    by_cause = replace(
        by_type_and_state, step=saga_filter.step, stuck=saga_filter.stuck or None, cause=saga_filter.cause
    )
    if saga_filter.cause and saga_filter.step and saga_filter == by_cause:
        return count_with_cause(saga_filter.cause, saga_filter.type, saga_filter.states, saga_filter.step)

    # The rollups also know when a saga started.
    since = saga_filter.started_from
    rollups = None if since is None else _rollups_since(since, saga_filter.type)
    if rollups is None:
        return None
    if saga_filter == replace(by_type_and_state, started_from=since, outcome=saga_filter.outcome):
        return sum_rollups(rollups.filter(series=COHORT, label__in=cohort_labels(saga_filter)))
    step, kind = saga_filter.failed_step, saga_filter.failure_kind
    if saga_filter == SagaFilter(saga_filter.type, started_from=since, failed_step=step, failure_kind=kind):
        failures = rollups.filter(series=FAILURES, label=step) if step else rollups.filter(series=FAILURES)
        return sum_rollups(failures.filter(bucket=FAILURE_KINDS.index(kind)) if kind else failures)
    return None


def _rollups_since(since: Micros, saga_type: str) -> QuerySet[Rollup] | None:
    """Return the rollups from that time on, if it is the beginning of one that is surely still kept."""
    if since % HOUR == 0:
        return rollups_between(HOUR, since, None, saga_type)
    if since % MINUTE == 0 and since >= clock.now() - MINUTES_KEPT // 2:
        return rollups_between(MINUTE, since, None, saga_type)
    return None
