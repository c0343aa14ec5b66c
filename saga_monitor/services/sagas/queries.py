"""Finds sagas. The pages and the API both ask here, so they cannot disagree."""

from dataclasses import dataclass
from typing import Any

from django.db.models import F, Func, Q, QuerySet
from django.db.models.expressions import CombinedExpression
from django.db.models.functions import Substr
from django.db.models.lookups import Exact

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.roles import Role
from saga_monitor.domain.shape import OPEN_STATES, STATES
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict, judge, saga_object
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.store import clock
from saga_monitor.store.columns import escape, join_names, split_names
from saga_monitor.store.models import Finding, Saga, SearchTerm
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import Page, page
from saga_monitor.store.saga_rows import unpack_summary
from saga_monitor.store.sql import is_postgres

_AFTER_ALL_TEXT = "\U0010ffff"
# Up to this many, what a search finds is fetched by id and sorted. Past it, the newest sagas are read until enough fit.
_MANY = 10_000
START = "start"
"""What `filter_sagas` gives to sort by. It equals `started_at`."""


@dataclass(frozen=True)
class SagaFilter:
    type: str = ""
    states: tuple[str, ...] = ()
    stuck: bool | None = None
    q: str = ""
    """An id, or the value of a `search` field."""
    id_prefix: bool = False
    """Whether `q` also finds the ids that begin with it."""
    step: str = ""
    """One that an open saga waits for, or at which a saga failed."""
    finding: str = ""
    waiting_for: Micros | None = None
    """Open sagas with no progress for at least this long."""
    started_from: Micros | None = None
    started_before: Micros | None = None


def filter_sagas(definitions: ActiveDefinitions, actor: Actor, wanted: SagaFilter) -> QuerySet[Saga]:
    sagas = _of_type_and_state(definitions, wanted)
    if wanted.stuck is not None:
        sagas = sagas.filter(stuck=wanted.stuck)
    if wanted.step == NO_STEP:
        sagas = sagas.filter(at_steps="")
    elif wanted.step:
        # PostgreSQL can estimate a list of values, and not a pattern.
        sagas = sagas.filter(at_steps__in=SagaCounts().columns_with(wanted.step))
    if wanted.finding:
        found = Finding.objects.filter(kind=wanted.finding)
        found = found.filter(saga_type=wanted.type) if wanted.type else found
        many = found[_MANY:].exists()
        sagas = sagas.filter(
            Q(findings__contains=join_names([wanted.finding])) if many else Q(id__in=found.values("saga"))
        )
    if wanted.waiting_for is not None:
        latest = clock.now() - wanted.waiting_for
        sagas = sagas.filter(progress_at__lte=latest, started_at__lte=latest)
    if wanted.started_from is not None:
        sagas = sagas.filter(started_at__gte=wanted.started_from)
    if wanted.started_before is not None:
        sagas = sagas.filter(started_at__lt=wanted.started_before)
    return _searched(definitions, actor, wanted, sagas) if wanted.q else sagas.annotate(**{START: F("started_at")})


def list_sagas(
    definitions: ActiveDefinitions, actor: Actor, wanted: SagaFilter, limit: int, cursor: str | None = None
) -> Page[Saga]:
    """Newest first, by when they started."""
    return page(filter_sagas(definitions, actor, wanted).defer("bookkeeping"), limit, cursor, START)


def visible_terms(definitions: ActiveDefinitions, actor: Actor) -> QuerySet[SearchTerm]:
    """A viewer who could search a hidden field could confirm a guess at its value."""
    terms = SearchTerm.objects.all()
    if actor.may(Role.OPERATOR):
        return terms
    return terms.exclude(field__in=hidden_search_fields(definitions))


def hidden_search_fields(definitions: ActiveDefinitions) -> set[str]:
    hidden = [_names(field.path) for definition in definitions.known.values() for field in definition.redact]
    searched = {field.path for definition in definitions.known.values() for field in definition.search}
    return {path for path in searched if any(each in _names(path) for each in hidden)}


def find_saga(saga_type: str, saga_id: str) -> Saga:
    saga = Saga.objects.filter(type=saga_type, external_id=saga_id).exclude(state=NO_SIGNAL).first()
    if saga is None:
        raise NotFoundError("There is no saga of that type with that id.")
    return saga


def judge_stored(definitions: ActiveDefinitions, saga: Saga) -> tuple[Definition, Summary, Verdict | None]:
    """The verdict is None only while a rebuild has yet to reach a saga whose steps were renamed."""
    definition, summary = definitions.covering(saga.type).definition(saga.type), unpack_summary(saga.summary)
    return definition, summary, judge(definition, summary, saga.judged_at, saga.resolved_at)


def stored_saga_object(definitions: ActiveDefinitions, saga: Saga) -> dict[str, Any]:
    _, _, verdict = judge_stored(definitions, saga)
    found = saga_object(saga.type, saga.external_id, verdict, saga.dead_letters) if verdict else {"steps": {}}
    # The columns are what the filters saw, also while a rebuild is under way.
    columns = {"state": saga.state, "stuck": saga.stuck, "findings": split_names(saga.findings)}
    return found | columns | {"type": saga.type, "id": saga.external_id, "dead_letters": saga.dead_letters}


def _names(path: str) -> str:
    """A path's names with a dot on each side, less list indexes and wildcards."""
    return "." + "".join(f"{part}." for part in path.split(".") if part != "*" and not part.isdecimal())


def _of_type_and_state(definitions: ActiveDefinitions, wanted: SagaFilter) -> QuerySet[Saga]:
    states = set(wanted.states or STATES)
    if wanted.waiting_for is not None or wanted.stuck:
        states &= set(OPEN_STATES)
    elif wanted.step and wanted.step != NO_STEP:
        states &= {*OPEN_STATES, "failed"}
    types = {wanted.type} if wanted.type else set(definitions.known)
    if wanted.step:
        # Or all the sagas of a type or a state would be read, none of which is at that step.
        standing = SagaCounts()
        types = {name for name in types if standing.count(name, states, wanted.step)}
        states = {state for state in states if any(standing.count(name, [state], wanted.step) for name in types)}
    narrowed = bool(wanted.type or wanted.step)
    if (
        not is_postgres()
        and not (wanted.q or wanted.finding or wanted.stuck)
        and (narrowed or len(states) < len(STATES))
    ):
        # Given both columns, SQLite reads only the newest few of each pair from their index.
        return Saga.objects.filter(state__in=sorted(states), type__in=sorted(types))
    sagas = Saga.objects.alias(any_state=_unindexed("state"), any_type=_unindexed("type"))
    sagas = sagas.filter(any_state__in=sorted(states))
    return sagas.filter(any_type__in=sorted(types)) if narrowed else sagas


def _unindexed(column: str) -> Func | F:
    """SQLite has no statistics, and would prefer this column's index to the one that narrows the list."""
    return F(column) if is_postgres() else Func(column, template="+%(expressions)s")


def _searched(
    definitions: ActiveDefinitions, actor: Actor, wanted: SagaFilter, sagas: QuerySet[Saga]
) -> QuerySet[Saga]:
    by_id = Q(external_id=wanted.q)
    if wanted.id_prefix:
        by_id = Q(external_id__gte=wanted.q, external_id__lt=wanted.q + _AFTER_ALL_TEXT)
    named = Saga.objects.filter(by_id).values("id")
    holding = visible_terms(definitions, actor).filter(value=wanted.q).values("saga_id")
    start: F | CombinedExpression = F("started_at")
    if wanted.id_prefix and named[_MANY:].exists():
        found = Q(Exact(Substr("external_id", 1, len(escape(wanted.q))), wanted.q)) | Q(id__in=holding)
    elif holding.exists():
        found = Q(id__in=named.union(holding, all=True))
    else:
        # No index has the sum, so the database cannot choose to read the newest sagas until it comes upon these.
        found, start = by_id, start + 0
    return sagas.filter(found).annotate(**{START: start})
