"""Reads what a list shows of its sagas beyond their rows: business keys, errors and stuck periods.

Each function takes a page of sagas and needs one query at most. Nothing that they return is hidden.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from django.db.models import Max

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.redaction import HiddenValues, Redactor
from saga_monitor.domain.spellings import fold_id, shown_spelling, spellings_of
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.queries import SagaFilter, hidden_search_fields, listed_definitions
from saga_monitor.store.models import DeadLetter, Saga, SearchTerm, StuckPeriod
from saga_monitor.store.search_term_rows import DIMENSION_FIELD

FieldValues = dict[str, list[str]]
"""The values of each field, by its path."""


class Particulars(NamedTuple):
    """What the API and the exports give of one saga beyond its row."""

    search: FieldValues
    error: str | None
    stuck_periods: list[StuckPeriod]


def particulars_of(definitions: ActiveDefinitions, sagas: Collection[Saga]) -> dict[int, Particulars]:
    """Give each saga's particulars by its row id."""
    values, errors = search_values_of(definitions, sagas), errors_of(sagas)
    periods = defaultdict(list)
    for period in StuckPeriod.objects.filter(saga_id__in=[saga.pk for saga in sagas]).order_by("began"):
        periods[period.saga_id].append(period)
    return {saga.pk: Particulars(values[saga.pk], errors[saga.pk], periods[saga.pk]) for saga in sagas}


def search_values_of(definitions: ActiveDefinitions, sagas: Collection[Saga]) -> dict[int, FieldValues]:
    """Give the values of each saga's `search` fields, in its definition's order and without the hidden fields."""
    terms = visible_terms(definitions, [saga.pk for saga in sagas])
    values = {}
    for saga in sagas:
        definition = definitions.covering(saga.type).definition(saga.type)
        own = terms[saga.pk]
        values[saga.pk] = {field.path: own[field.path] for field in definition.search if field.path in own}
    return values


def field_paths(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> list[str]:
    """Name the `search` and `dimensions` fields of the types that a filter may select, less the hidden ones."""
    hidden = hidden_search_fields(definitions)
    paths = []
    for definition in listed_definitions(definitions, saga_filter):
        paths += [field.path for field in definition.search if field.path not in hidden]
        paths += [field.path for field in definition.dimensions]
    return list(dict.fromkeys(paths))


def visible_terms(definitions: ActiveDefinitions, saga_ids: Collection[int]) -> dict[int, FieldValues]:
    """Give each saga's search terms by field. A hidden field is left out, and its value is masked in the others."""
    hidden_fields = hidden_search_fields(definitions)
    secrets: dict[int, set[str]] = defaultdict(set)
    spellings: dict[tuple[int, str, str], list[str]] = defaultdict(list)
    rows = SearchTerm.objects.filter(saga_id__in=saga_ids).exclude(field=DIMENSION_FIELD).order_by("id")
    for saga_id, field, value in rows.values_list("saga_id", "field", "value"):
        if field in hidden_fields:
            secrets[saga_id].update(spellings_of(value))
        else:
            spellings[saga_id, field, fold_id(value)].append(value)

    redactors = {
        saga_id: Redactor(definitions.with_retired, [], known=HiddenValues(frozenset(values)))
        for saga_id, values in secrets.items()
    }
    terms: dict[int, FieldValues] = {saga_id: {} for saga_id in saga_ids}
    for (saga_id, field, _), texts in spellings.items():
        text = shown_spelling(texts)
        terms[saga_id].setdefault(field, []).append(redactors[saga_id].text(text) if saga_id in redactors else text)
    return terms


def errors_of(sagas: Collection[Saga]) -> dict[int, str | None]:
    """Give each saga's error: that of its newest waiting letter, which holds it up now, or else its failure's."""
    errors = {saga.pk: saga.error for saga in sagas}
    if with_letters := [saga.pk for saga in sagas if saga.dead_letters]:
        waiting = DeadLetter.objects.filter(saga_id__in=with_letters, status__in=WAITING_STATUSES).exclude(error="")
        newest = waiting.values("saga_id").annotate(newest=Max("id")).values("newest")
        errors.update(DeadLetter.objects.filter(id__in=newest).values_list("saga_id", "error"))
    return errors
