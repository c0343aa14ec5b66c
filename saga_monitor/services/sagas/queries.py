"""Finds sagas. The pages and the API both ask here, so they cannot disagree."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from django.db.models import F, Q, QuerySet

from saga_monitor.domain.causes import cause_of
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.outages import Outages
from saga_monitor.domain.record import Header
from saga_monitor.domain.redaction import may_hide
from saga_monitor.domain.roles import Role
from saga_monitor.domain.runs import RUN_HEADER, run_header, with_run
from saga_monitor.domain.saga_delta import QUOTED_FIELD
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.spellings import spellings_of
from saga_monitor.domain.states import Resolution, SagaState
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict, judge, saga_object
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.errors import ForbiddenError, InvalidError, NotFoundError
from saga_monitor.services.sagas.causes import CauseFilter, with_cause
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.store import clock, outage_rows, saga_search
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import Saga, SearchTerm
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import Page, page
from saga_monitor.store.saga_orders import BY_AMOUNT, BY_WAITING
from saga_monitor.store.saga_rows import SagaRow, unpack_bookkeeping, unpack_summary
from saga_monitor.store.saga_search import START, Search
from saga_monitor.store.search_term_rows import DIMENSION_FIELD

# Up to this many matches are fetched by id and sorted. With more, reading the newest sagas fills a page sooner.
_MANY = 10_000

OUTCOMES = (SagaState.COMPLETED, SagaState.FAILED)


class SagaSort(StrEnum):
    """The order of a list. The sagas that lack what it is sorted by come last, newest first."""

    NEWEST = "newest"
    AMOUNT = "amount"
    """By the currency's name, and the largest first within each. Amounts of two currencies are never compared."""
    WAITING = "waiting"
    """The open saga that has made no progress for longest comes first."""


RANKINGS = {SagaSort.AMOUNT: BY_AMOUNT, SagaSort.WAITING: BY_WAITING}


@dataclass(frozen=True)
class SagaFilter:
    """A search for sagas. A field that is left at its default does not narrow it."""

    type: str = ""
    states: tuple[str, ...] = ()
    stuck: bool | None = None
    q: str = ""
    """An id, or the value of a `search` field."""
    id_prefix: bool = False
    """Whether `q` also finds the ids that begin with it."""
    step: str = ""
    """A step that an open saga waits for, or at which a saga failed."""
    finding: str = ""
    waiting_for: Micros | None = None
    """Keeps the open sagas that have made no progress for at least this long."""
    started_from: Micros | None = None
    started_before: Micros | None = None
    cause: CauseFilter | None = None
    """Keeps the stuck sagas that have this cause: at `step` if that is given, and otherwise at any step."""
    outcome: str = ""
    """One of `OUTCOMES` keeps the sagas that ended or were resolved so, and `unknown` the other resolved ones."""
    fields: tuple[tuple[str, str], ...] = ()
    """Paths of `search` or `dimensions` fields, each with a value. Of one field's values, a saga needs any."""
    failed_step: str = ""
    """The step that a rollback is put down to."""
    failure_kind: str = ""
    """A `FailureKind`."""
    error: str = ""
    """Keeps the sagas whose failure, or one of whose waiting letters, has an error of the same group."""
    stuck_since: Micros | None = None
    stuck_until: Micros | None = None
    """With `stuck_since`, it keeps the sagas that were stuck at some time between the two."""
    sort: SagaSort = SagaSort.NEWEST

    @property
    def is_empty(self) -> bool:
        """Whether it selects every saga."""
        return self == SagaFilter(id_prefix=self.id_prefix, sort=self.sort)

    @property
    def has_stuck_window(self) -> bool:
        return self.stuck_since is not None or self.stuck_until is not None

    @property
    def values_by_field(self) -> dict[str, list[str]]:
        values: dict[str, list[str]] = {}
        for name, value in self.fields:
            values.setdefault(name, []).append(value)
        return values

    def with_field(self, name: str, value: str) -> "SagaFilter":
        """Return the filter with this as the one value of a field."""
        others = (pair for pair in self.fields if pair[0] != name)
        return replace(self, fields=tuple(sorted([*others, (name, value)])))


def filter_sagas(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> QuerySet[Saga]:
    """Return the sagas that match, with the annotation `START` to sort them by.

    Raises `ForbiddenError` if a viewer filters by a hidden field.
    """
    return search_for(definitions, actor, saga_filter).sagas


def search_for(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> Search:
    """Do as `filter_sagas`, for `page_of`."""
    saga_filter = with_present_type(definitions, saga_filter)
    return Search(
        _filter_by_other_fields(definitions, actor, saga_filter),
        *_types_and_states(definitions, saga_filter),
        any_type=not (saga_filter.type or saga_filter.step),
        has_own_index=_has_own_index(saga_filter),
        only_stuck=bool(saga_filter.stuck),
    )


def _filter_by_other_fields(definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter) -> QuerySet[Saga]:
    """Return the sagas of any type and state that fit the rest of the filter."""
    sagas = Saga.objects.all()
    if any(definition.reused_ids for definition in definitions.known.values()):
        sagas = sagas.prefetch_related("series")
    if saga_filter.stuck is not None:
        sagas = sagas.filter(stuck=saga_filter.stuck)
    if saga_filter.outcome == Resolution.UNKNOWN:
        sagas = sagas.exclude(outcome__in=OUTCOMES)
    elif saga_filter.outcome:
        sagas = sagas.filter(Q(state=saga_filter.outcome) | Q(outcome=saga_filter.outcome))
    if saga_filter.step == NO_STEP:
        sagas = sagas.filter(at_steps="")
    elif saga_filter.step:
        # PostgreSQL can estimate how many rows match a list of values, but not a pattern.
        sagas = sagas.filter(at_steps__in=SagaCounts().at_steps_values(saga_filter.step))
    if saga_filter.cause:
        sagas = with_cause(sagas, saga_filter.cause, saga_filter.step)
    if saga_filter.finding:
        sagas = saga_search.with_finding(sagas, saga_filter.finding, saga_filter.type, many=_MANY)
    sagas = _filter_by_time(_filter_by_failure(sagas, saga_filter), saga_filter)
    for name, values in saga_filter.values_by_field.items():
        sagas = sagas.filter(_has_field(definitions, actor, saga_filter, name, values))
    if saga_filter.q:
        terms = searchable_terms(definitions, with_hidden=actor.may(Role.OPERATOR))
        return saga_search.matching_text(sagas, saga_filter.q, terms, id_prefix=saga_filter.id_prefix, many=_MANY)
    return saga_search.with_start(sagas)


def with_present_type(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> SagaFilter:
    """Return the filter with its type's present name. Links and scripts may have one from which it was renamed."""
    if saga_filter.type in definitions.known:
        return saga_filter
    return replace(saga_filter, type=definitions.present_name(saga_filter.type))


def listed_definitions(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> list[Definition]:
    """Return the definitions of the types that a filter may select."""
    name = with_present_type(definitions, saga_filter).type
    return [definition for definition in definitions.known.values() if name in ("", definition.name)]


def _filter_by_failure(sagas: QuerySet[Saga], saga_filter: SagaFilter) -> QuerySet[Saga]:
    if saga_filter.failed_step:
        sagas = sagas.filter(failed_step=saga_filter.failed_step)
    if saga_filter.failure_kind:
        # The second condition adds nothing, but lets the database use the index of failures.
        sagas = sagas.filter(failure_kind=saga_filter.failure_kind, failed_step__isnull=False)
    if saga_filter.error:
        # A link gives the group, and a person pastes an error.
        sagas = saga_search.with_error(sagas, sorted({saga_filter.error, cause_of(saga_filter.error)}), many=_MANY)
    return sagas


def _filter_by_time(sagas: QuerySet[Saga], saga_filter: SagaFilter) -> QuerySet[Saga]:
    if saga_filter.waiting_for is not None:
        cutoff = clock.now() - saga_filter.waiting_for
        sagas = sagas.filter(progress_at__lte=cutoff, started_at__lte=cutoff)
    if saga_filter.started_from is not None:
        sagas = sagas.filter(started_at__gte=saga_filter.started_from)
    if saga_filter.started_before is not None:
        sagas = sagas.filter(started_at__lt=saga_filter.started_before)
    if saga_filter.has_stuck_window:
        sagas = saga_search.stuck_between(sagas, saga_filter.stuck_since, saga_filter.stuck_until)
    return sagas


def _has_field(
    definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter, name: str, values: list[str]
) -> Q:
    """Build the condition that a field has one of these values.

    Where a type has it under both `dimensions` and `search`, it is the dimension, by which sagas are counted.
    """
    listed = listed_definitions(definitions, saga_filter)
    as_dimension = [each.name for each in listed if any(field.path == name for field in each.dimensions)]
    as_term = [
        each.name
        for each in listed
        if each.name not in as_dimension and any(field.path == name for field in each.search)
    ]
    conditions = []
    if as_dimension:
        conditions.append(saga_search.has_dimension(name, values, many=_MANY))
    if as_term:
        if name in hidden_search_fields(definitions) and not actor.may(Role.OPERATOR):
            raise ForbiddenError(f"The field “{name}” is hidden, so only an operator may filter by it.")
        spellings = [spelling for value in values for spelling in spellings_of(value)]
        terms = searchable_terms(definitions, with_hidden=actor.may(Role.OPERATOR)).filter(
            field=name, value__in=spellings
        )
        has_term = saga_search.has_term(terms, many=_MANY)
        conditions.append(has_term & Q(type__in=as_term) if as_dimension else has_term)
    return Q(*conditions, _connector=Q.OR) if conditions else Q(id__in=[])


def _types_and_states(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> tuple[set[str], set[str]]:
    """Return the types and states that the filter names, less those that its other fields rule out."""
    step = saga_filter.step
    states: set[str] = set(saga_filter.states or SagaState)
    if saga_filter.outcome:
        states &= {saga_filter.outcome, SagaState.RESOLVED}
    if saga_filter.waiting_for is not None or saga_filter.stuck or saga_filter.cause:
        states &= set(OPEN_STATES)
    elif step and step != NO_STEP:
        states &= {*OPEN_STATES, SagaState.FAILED}
    types = {saga_filter.type} if saga_filter.type else set(definitions.known)
    if step:
        # Otherwise every saga of a type or a state would be read, only to find that none is at that step.
        counts = SagaCounts()
        types = {saga_type for saga_type in types if counts.count(saga_type, states, step)}
        states = {state for state in states if any(counts.count(saga_type, [state], step) for saga_type in types)}
    return types, states


def _has_own_index(saga_filter: SagaFilter) -> bool:
    """Whether a condition has an index that finds fewer sagas than those which go by their type and state."""
    of_trouble = saga_filter.finding or saga_filter.cause or saga_filter.has_stuck_window
    return bool(of_trouble or saga_filter.q or saga_filter.fields or saga_filter.failed_step or saga_filter.error)


def list_sagas(
    definitions: ActiveDefinitions, actor: Actor, saga_filter: SagaFilter, limit: int, cursor: str | None = None
) -> Page[Saga]:
    """Return one page of the sagas that match, in the filter's order."""
    return page_of(search_for(definitions, actor, saga_filter), saga_filter.sort, limit, cursor)


def page_of(search: Search, sort: SagaSort, limit: int, cursor: str | None) -> Page[Saga]:
    """Return one page of what a search finds."""
    search = search._replace(of_any_kind=search.of_any_kind.defer("bookkeeping"))
    return RANKINGS[sort].page(search, limit, cursor) if sort in RANKINGS else page(search.sagas, limit, cursor, START)


def searchable_terms(definitions: ActiveDefinitions, *, with_hidden: bool) -> QuerySet[SearchTerm]:
    """Return the search terms that an operator may search, or without the hidden ones those that a viewer may.

    A viewer may not search a hidden field, since a hit would confirm a guess at its value. Nor does a viewer
    find that value in another field of the saga.
    """
    terms = SearchTerm.objects.exclude(field=DIMENSION_FIELD)
    hidden_fields = set() if with_hidden else hidden_search_fields(definitions)
    return saga_search.without_values_of(terms, hidden_fields) if hidden_fields else terms


def hidden_search_fields(definitions: ActiveDefinitions) -> set[str]:
    """Return the paths of the `search` fields that any definition's `redact` covers, and `QUOTED_FIELD`."""
    known = definitions.known.values()
    hidden_paths = [_comparable_path(field.path) for definition in known for field in definition.redact]
    hidden_fields = {field for definition in known for field in definition.redact}
    quoted = {QUOTED_FIELD} if hidden_fields else set()
    return quoted | {
        field.path
        for definition in known
        for field in definition.search
        if any(hidden in _comparable_path(field.path) for hidden in hidden_paths)
        or any(may_hide(hidden, field) for hidden in hidden_fields)
    }


def _comparable_path(path: str) -> str:
    """Drop a path's list indexes and wildcards, and put a dot on each side, so that `in` compares whole names."""
    names = [part for part in path.split(".") if part != "*" and not part.isdecimal()]
    return "." + "".join(f"{name}." for name in names)


def find_saga(saga_type: str, saga_id: str, run: int | None = None) -> Saga:
    """Return the saga with this type and id, in either spelling. Of an id's runs, it is the latest or that `run`.

    Raises `NotFoundError`, or `InvalidError` for a number that no run can have.
    """
    if run is not None and run < 1:
        raise InvalidError("run: must be 1 or more.")
    runs = runs_of(saga_type, saga_id)
    latest = runs.first()
    if latest is None:
        # Links and scripts may still have the name from which the type was renamed.
        runs = runs_of(active_definitions().present_name(saga_type), saga_id)
        latest = runs.first()
    if latest is None:
        raise NotFoundError("There is no saga of that type with that id.")
    if run is None or run == latest.run:
        return latest
    if latest.run is None or latest.run_ordinal is None:
        raise NotFoundError("That saga has no runs. Only a type with `reused_ids` has them.")
    if run > latest.run:
        raise NotFoundError(f"That id has no run {run}. Its latest is run {latest.run}.")
    saga = runs.filter(run_ordinal=latest.run_ordinal - (latest.run - run)).first()
    if saga is None:
        raise NotFoundError(f"Run {run} of that id is no longer stored.")
    return saga


def runs_of(saga_type: str, saga_id: str) -> QuerySet[Saga]:
    """Return the stored runs of an id, the latest first. For a type without `reused_ids` that is its one saga."""
    sagas = saga_search.with_id(saga_id).filter(type=saga_type).exclude(state=NO_SIGNAL)
    return sagas.select_related("series").order_by(F("run_start").desc(nulls_last=True))


def has_later_run(row: Saga | SagaRow) -> bool:
    """Say whether a saga's id has been used again since it began. It needs no query."""
    return row.run_end is not None


def with_run_header(row: SagaRow, headers: tuple[Header, ...]) -> tuple[Header, ...]:
    """Mark a record that is sent for an earlier run, so that it is not taken for the latest's when it is read."""
    if not has_later_run(row):
        return headers
    others = [header for header in headers if header[0] != RUN_HEADER]
    return (*others, run_header(row.key, row.run_start or row.started_at))


def definition_of(definitions: ActiveDefinitions, saga: Saga) -> Definition:
    """Return the version of its definition that a stored saga is on."""
    return definitions.covering(saga.type, saga.definition_version).definition(saga.type, saga.definition_version)


def judge_stored(
    definitions: ActiveDefinitions, saga: Saga, outages: Outages | None = None
) -> tuple[Definition, Summary, Verdict | None]:
    """Return a stored saga's definition, its summary, and the verdict as of the time when it was last judged.

    The verdict is None where its records no longer make a saga. `outages` are by default the stored ones.
    """
    definition = definition_of(definitions, saga)
    summary = unpack_summary(saga.summary)
    arrivals = unpack_bookkeeping(saga.bookkeeping).arrivals
    verdict = judge(definition, summary, saga.judged_at, saga.resolved_at, outages or outage_rows.read(), arrivals)
    return definition, summary, verdict


def judge_for_list(definitions: ActiveDefinitions, saga: Saga) -> tuple[Definition, Verdict | None]:
    """Return a stored saga's definition, and a verdict of which only the steps and items may be used.

    It reads neither the outages nor `bookkeeping`, which a list defers, so its deadline may be too early.
    """
    definition = definition_of(definitions, saga)
    return definition, judge(definition, unpack_summary(saga.summary), saga.judged_at, saga.resolved_at)


def stored_saga_object(definitions: ActiveDefinitions, saga: Saga) -> dict[str, Any]:
    """Describe a stored saga with the keys of `domain.verdict.saga_object`.

    Only the steps and items come from the verdict. The rest comes from the row's columns, because those are what
    the filters saw, also while a rebuild is under way.
    """
    _, verdict = judge_for_list(definitions, saga)
    judged = saga_object(saga.type, saga.external_id, verdict, saga.dead_letters) if verdict else {"steps": {}}
    from_row = {
        "type": saga.type,
        "id": saga.external_id,
        "state": saga.state,
        "stuck": saga.stuck,
        "dead_letters": saga.dead_letters,
        "findings": split_names(saga.findings),
    }
    return with_run(judged | from_row, saga.run)
