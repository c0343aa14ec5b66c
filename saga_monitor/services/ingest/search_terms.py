"""Stores the values by which a saga can be looked up."""

from collections.abc import Iterable

from saga_monitor.domain.saga_delta import Terms, collect_search_terms
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import sql
from saga_monitor.store.columns import escape
from saga_monitor.store.models import SearchTerm

# Past this many a term may be stored twice, which does no harm and keeps the saga's row small.
_MOST_REMEMBERED = 32


class NewTerms:
    def __init__(self) -> None:
        self._rows: list[tuple[int, str, str]] = []

    def collect(self, saga: LoadedSaga, terms: Terms) -> None:
        known = saga.bookkeeping.terms
        for text, field in terms.items():
            if text not in known:
                self._rows.append((saga.row.id, escape(field), escape(text)))
                if len(known) < _MOST_REMEMBERED:
                    known.add(text)

    def collect_afresh(self, sagas: Iterable[LoadedSaga]) -> None:
        """Replace the stored terms of sagas that were folded again."""
        refolded = [(saga, saga.refolded) for saga in sagas if saga.refolded]
        sql.delete(SearchTerm, "saga_id", [saga.row.id for saga, _ in refolded])
        for saga, history in refolded:
            terms: Terms = {}
            for event in history.events:
                collect_search_terms(terms, event)
            saga.bookkeeping.terms.clear()
            self.collect(saga, terms)

    def save(self) -> None:
        sql.insert(SearchTerm, ("saga_id", "field", "value"), self._rows)
