"""Writes sagas' search terms as plain rows, many at a time."""

from collections.abc import Sequence

from saga_monitor.store import sql
from saga_monitor.store.columns import escape
from saga_monitor.store.models import SearchTerm

TermRow = tuple[int, str, str]
"""A saga's id, one of its search fields, and a value of that field."""


def insert(terms: Sequence[TermRow]) -> None:
    rows = [(saga_id, escape(field), escape(value)) for saga_id, field, value in terms]
    sql.insert(SearchTerm, ("saga_id", "field", "value"), rows)


def delete_of_sagas(saga_ids: list[int]) -> None:
    sql.delete(SearchTerm, "saga_id", saga_ids)
