"""Writes sagas' search terms as plain rows, many at a time."""

from collections.abc import Sequence

from saga_monitor.store import sql
from saga_monitor.store.columns import dimension_fragment, escape, split_dimensions
from saga_monitor.store.models import SearchTerm

DIMENSION_FIELD = "$dimension"
"""The field of the terms that index `Saga.dimensions`. One may be out of date, so the column has the last word."""

TermRow = tuple[int, str, str]
"""A saga's id, one of its search fields, and a value of that field."""


def of_dimensions(saga_id: int, column: str | None, earlier: str | None = None) -> list[TermRow]:
    """Return the terms by which a saga with this `dimensions` column is found, less those of its `earlier` one."""
    known = split_dimensions(earlier).items()
    pairs = (pair for pair in split_dimensions(column).items() if pair not in known)
    return [(saga_id, DIMENSION_FIELD, dimension_fragment(*pair)) for pair in pairs]


def insert(terms: Sequence[TermRow]) -> None:
    rows = [(saga_id, escape(field), escape(value)) for saga_id, field, value in terms]
    sql.insert(SearchTerm, ("saga_id", "field", "value"), rows)


def move(moves: Sequence[tuple[int, int]]) -> None:
    """Give all the terms of some sagas to others. Each move is the id of the one and of the other."""
    heirs = dict(moves)
    terms = sql.look_up(SearchTerm, ("id", "saga_id"), "saga_id", heirs) if heirs else []
    sql.update(SearchTerm, ("id", "saga_id"), [(id_, heirs[saga_id]) for id_, saga_id in terms])


def delete_of_sagas(saga_ids: list[int]) -> None:
    sql.delete(SearchTerm, "saga_id", saga_ids)
