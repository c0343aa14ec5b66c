"""A page of sagas with the number of all that fit, every page for an export, and a saga's relatives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from django.db.models import Sum

from saga_monitor.domain.saga_delta import ALIAS_FIELD
from saga_monitor.domain.times import HOUR, MINUTE
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.queries import START, SagaFilter, filter_sagas, hidden_search_fields
from saga_monitor.store import clock
from saga_monitor.store.metrics import COHORT, MINUTES_KEPT
from saga_monitor.store.models import Rollup, Saga, SearchTerm
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import Page, page

_MOST_COUNTED = 200
_EXPORT_PAGE = 1000
_MOST_KEYS, _MOST_RELATIVES = 8, 4


@dataclass(frozen=True)
class Listing:
    page: Page[Saga]
    total: int
    at_least: bool = False
    """There are more than `total`. Counting them all would be slow."""


@dataclass(frozen=True)
class BusinessKey:
    field: str
    value: str
    relatives: list[Saga]
    more: bool


def browse(definitions: ActiveDefinitions, actor: Actor, wanted: SagaFilter, limit: int, cursor: str | None) -> Listing:
    total = _known_total(wanted)
    if total == 0:
        return Listing(Page([], None), 0)
    sagas = filter_sagas(definitions, actor, wanted).defer("bookkeeping")
    found = page(sagas, limit, cursor, START)
    if not (cursor or found.next):
        return Listing(found, len(found.items))
    if total is not None:
        return Listing(found, total)
    total = (sagas if wanted.q else sagas.order_by("-started_at")).values("id")[: _MOST_COUNTED + 1].count()
    return Listing(found, min(total, _MOST_COUNTED), total > _MOST_COUNTED)


def every_saga(definitions: ActiveDefinitions, actor: Actor, wanted: SagaFilter) -> Iterator[Saga]:
    sagas, cursor = filter_sagas(definitions, actor, wanted).defer("bookkeeping"), None
    while True:
        found = page(sagas, _EXPORT_PAGE, cursor, START)
        yield from found.items
        if not (cursor := found.next):
            return


def business_keys(definitions: ActiveDefinitions, saga: Saga) -> list[BusinessKey]:
    """The saga's `search` values that are not hidden, each with some of the sagas that share it."""
    terms = SearchTerm.objects.exclude(field__in=hidden_search_fields(definitions))
    own = dict.fromkeys(terms.filter(saga=saga).order_by("id").values_list("field", "value")[:_MOST_KEYS])
    sharing = {
        value: list(
            terms.filter(value=value).exclude(saga=saga).values_list("saga_id", flat=True)[: _MOST_RELATIVES + 1]
        )
        for _, value in own
    }
    relatives = Saga.objects.exclude(state=NO_SIGNAL).defer("summary", "bookkeeping")
    found = relatives.in_bulk([id_ for ids in sharing.values() for id_ in ids])
    return [
        BusinessKey(
            "also known as" if field == ALIAS_FIELD else field,
            value,
            [found[id_] for id_ in dict.fromkeys(sharing[value][:_MOST_RELATIVES]) if id_ in found],
            len(sharing[value]) > _MOST_RELATIVES,
        )
        for field, value in own
    ]


def _known_total(wanted: SagaFilter) -> int | None:
    """From the figures that the overview shows, where they can tell."""
    plain = SagaFilter(wanted.type, wanted.states, id_prefix=wanted.id_prefix)
    if wanted == replace(plain, step=wanted.step, stuck=wanted.stuck or None):
        return SagaCounts().count(wanted.type, wanted.states, wanted.step, stuck=bool(wanted.stuck))
    since = wanted.started_from
    if since is None or wanted != replace(plain, started_from=since):
        return None
    grain = MINUTE if since % HOUR else HOUR
    if since % grain or (grain == MINUTE and since < clock.now() - MINUTES_KEPT // 2):
        return None
    cohorts = Rollup.objects.filter(grain=grain, series=COHORT, start__gte=since)
    if wanted.type:
        cohorts = cohorts.filter(saga_type=wanted.type)
    if wanted.states:
        cohorts = cohorts.filter(label__in=wanted.states)
    return int(cohorts.aggregate(total=Sum("value"))["total"] or 0)
