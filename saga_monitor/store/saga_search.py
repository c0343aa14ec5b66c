"""Builds the queries of a search for sagas in the forms that SQLite and PostgreSQL plan well.

A list shows the newest sagas that match, and a database has two ways to find them. It can fetch every match by its id
and sort them, which is fast when few match. Or it can read sagas from the newest back until the page is full, which
is fast when many match. Neither planner knows beforehand which case it has, so these functions choose for it.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from django.core.exceptions import EmptyResultSet
from django.db.models import (
    BigIntegerField,
    BooleanField,
    Exists,
    Expression,
    ExpressionWrapper,
    F,
    Func,
    OuterRef,
    Q,
    QuerySet,
    Value,
)
from django.db.models.expressions import RawSQL
from django.db.models.functions import StrIndex, Substr
from django.db.models.lookups import GreaterThan, In

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.spellings import fold_id, spellings_of
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import Micros
from saga_monitor.store.columns import dimension_fragment, escape, join_names
from saga_monitor.store.models import DeadLetter, Finding, Saga, SearchTerm, StuckPeriod
from saga_monitor.store.models.sagas import FOLDED_ID
from saga_monitor.store.search_term_rows import DIMENSION_FIELD
from saga_monitor.store.sql import is_postgres

START = "start"
"""The annotation to sort a search by. It equals `started_at`, and its form decides whether that index is used."""

# The last character of Unicode. A prefix with this after it is the upper bound of the ids that begin with the prefix.
_LAST_CHARACTER = "\U0010ffff"
# The end of a prefix that may be the beginning of a UUID.
_UNFINISHED_UUID = re.compile(r"(?<![0-9A-Za-z])(?:[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{0,12}){1,4}|[0-9A-Fa-f]{1,8})$")


class Search(NamedTuple):
    """A search for sagas, with its types and states apart from its other conditions."""

    of_any_kind: QuerySet[Saga]
    """The sagas that meet the other conditions."""
    types: set[str]
    states: set[str]
    any_type: bool
    """If set, `types` lists every known type and serves only to use an index."""
    has_own_index: bool
    """Whether one of the other conditions has an index that finds fewer sagas than those of a type and state."""
    only_stuck: bool

    @property
    def sagas(self) -> QuerySet[Saga]:
        """The sagas that it finds."""
        states, types = sorted(self.states), sorted(self.types)
        is_narrowed = not self.any_type or len(states) < len(SagaState)
        if not is_postgres() and is_narrowed and not (self.has_own_index or self.only_stuck):
            # Given both columns, SQLite reads only the newest few of each pair from their index.
            return self.of_any_kind.filter(state__in=states, type__in=types)
        sagas = self.of_any_kind.alias(unindexed_state=_unindexed("state"), unindexed_type=_unindexed("type"))
        sagas = sagas.filter(unindexed_state__in=states)
        return sagas if self.any_type else sagas.filter(unindexed_type__in=types)

    def narrowed(self, condition: Q) -> "Search":
        return self._replace(of_any_kind=self.of_any_kind.filter(condition))

    def first(self, limit: int, *ordering: Expression | str) -> QuerySet[Saga]:
        """Return the first sagas in an order that an index has for each state and type, reading few others."""
        states, types = sorted(self.states), sorted(self.types)
        if self.has_own_index:
            return self.sagas.order_by(*ordering)[:limit]
        if not is_postgres():
            return self.of_any_kind.filter(state__in=states, type__in=types).order_by(*ordering)[:limit]
        of_one_kind = self.of_any_kind.filter(state=RawSQL("one_state", ()), type=RawSQL("one_type", ()))
        try:
            query, parameters = of_one_kind.order_by(*ordering).values("id")[:limit].query.sql_with_params()
        except EmptyResultSet:
            return self.of_any_kind.none()
        kinds = "unnest(%s::text[]) AS one_state, unnest(%s::text[]) AS one_type"
        is_first = f"monitor_saga.id = ANY(ARRAY(SELECT firsts.id FROM {kinds}, LATERAL ({query}) AS firsts))"
        firsts = self.of_any_kind.filter(RawSQL(is_first, [states, types, *parameters], BooleanField()))
        return firsts.order_by(*ordering)[:limit]


def with_id(saga_id: str) -> QuerySet[Saga]:
    """Return the rows of any type that have this id, in either spelling."""
    return Saga.objects.alias(key=FOLDED_ID).filter(key=fold_id(saga_id))


def _unindexed(column: str) -> Func | F:
    """Return the column in a form for which SQLite uses no index: behind a unary plus.

    SQLite has no statistics, and would prefer this column's index to the one that narrows the list.
    """
    return F(column) if is_postgres() else Func(column, template="+%(expressions)s")


def with_finding(sagas: QuerySet[Saga], kind: str, saga_type: str, *, many: int) -> QuerySet[Saga]:
    """Keep the sagas that have a finding of this kind. Up to `many` of them are fetched by id."""
    findings = Finding.objects.filter(kind=kind)
    if saga_type:
        findings = findings.filter(saga_type=saga_type)
    if findings[many:].exists():
        return sagas.filter(findings__contains=join_names([kind]))
    return sagas.filter(id__in=findings.values("saga"))


def without_values_of(terms: QuerySet[SearchTerm], fields: Collection[str]) -> QuerySet[SearchTerm]:
    """Drop the terms of these fields, and those of other fields that have the same value in the same saga."""
    own = SearchTerm.objects.filter(saga=OuterRef("saga"), field__in=fields).alias(text=_unindexed("value"))
    return terms.exclude(field__in=fields).exclude(Exists(own.filter(text=OuterRef("value"))))


def has_term(terms: QuerySet[SearchTerm], *, many: int) -> Q:
    """Build the condition that a saga has one of these terms. Up to `many` such sagas are fetched by id."""
    if terms[many:].exists():
        return Q(Exists(terms.filter(saga=OuterRef("id"))))
    return Q(id__in=terms.values("saga_id"))


def has_dimension(name: str, values: Collection[str], *, many: int) -> Q:
    """Build the condition that a saga's dimension has one of these values. Up to `many` are fetched by id."""
    fragments = [dimension_fragment(name, value) for value in values]
    in_column = Q(*(_contains("dimensions", fragment) for fragment in fragments), _connector=Q.OR)
    terms = SearchTerm.objects.filter(field=DIMENSION_FIELD, value__in=fragments)
    return in_column if terms[many:].exists() else in_column & Q(id__in=terms.values("saga_id"))


def _contains(column: str, text: str) -> Q:
    """Build the condition that a column holds a text. SQLite's LIKE would ignore the case of its letters."""
    if is_postgres():
        return Q(**{f"{column}__contains": escape(text)})
    return Q(GreaterThan(StrIndex(column, Value(escape(text))), 0))


def with_error(sagas: QuerySet[Saga], groups: Collection[str], *, many: int) -> QuerySet[Saga]:
    """Keep the sagas whose failure, or one of whose waiting letters, has an error of one of these groups."""
    failed = Saga.objects.filter(error_group__in=groups)
    letters = DeadLetter.objects.filter(status__in=WAITING_STATUSES, cause__in=groups, saga__isnull=False)
    if failed[many:].exists():
        return sagas.filter(Q(error_group__in=groups) | Q(id__in=letters.values("saga_id")))
    return sagas.filter(id__in=failed.values("id").union(letters.values("saga_id"), all=True))


def stuck_between(sagas: QuerySet[Saga], since: Micros | None, until: Micros | None) -> QuerySet[Saga]:
    """Keep the sagas that were stuck at some time from `since` and before `until`."""
    periods = StuckPeriod.objects.all()
    if since is not None:
        periods = periods.filter(Q(ended__isnull=True) | Q(ended__gte=since))
    if until is not None:
        periods = periods.filter(began__lt=until)
        # This rules out no more, but spares reading from the newest saga back to that time.
        sagas = sagas.filter(started_at__lt=until)
    return sagas.filter(id__in=periods.values("saga_id"))


def with_start(sagas: QuerySet[Saga]) -> QuerySet[Saga]:
    """Annotate `START` so that the database may read the sagas from the newest back."""
    return sagas.annotate(**{START: F("started_at")})


def matching_text(
    sagas: QuerySet[Saga], text: str, terms: QuerySet[SearchTerm], *, id_prefix: bool, many: int
) -> QuerySet[Saga]:
    """Keep the sagas whose id is the text or that have it among `terms`, and annotate `START`.

    With `id_prefix`, an id only has to begin with the text. Up to `many` such sagas are fetched by id.
    """
    folded = fold_id(text)
    sagas = sagas.alias(key=FOLDED_ID)
    id_matches = Q(key=folded)
    prefixes = sorted({folded, _UNFINISHED_UUID.sub(lambda part: part[0].lower(), folded)})
    if id_prefix:
        id_matches = Q(*(Q(key__gte=prefix, key__lt=prefix + _LAST_CHARACTER) for prefix in prefixes), _connector=Q.OR)
    found_by_id = Saga.objects.alias(key=FOLDED_ID).filter(id_matches).values("id")
    terms = terms.filter(value__in=spellings_of(text))
    found_by_term = terms.values("saga_id")

    if id_prefix and found_by_id[many:].exists():
        # No index covers a substring, so the database reads the newest sagas until enough match.
        id_begins_with_text = In(Substr(FOLDED_ID, 1, len(escape(text))), prefixes)
        return with_start(sagas.filter(Q(id_begins_with_text) | Q(id__in=found_by_term)))
    if found_by_term.exists():
        if not found_by_id.exists():
            return with_start(sagas.filter(has_term(terms, many=many)))
        return with_start(sagas.filter(id__in=found_by_id.union(found_by_term, all=True)))
    # No index covers a sum, so the database cannot choose to read the newest sagas until it comes upon these few.
    # Django would take the sum for 32 bits, and drop a cursor's comparison with it as always true.
    start = ExpressionWrapper(F("started_at") + 0, BigIntegerField())
    return sagas.filter(id_matches).annotate(**{START: start})
