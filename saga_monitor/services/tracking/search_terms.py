"""Stores the values by which a saga can be looked up."""

from collections.abc import Iterable

from saga_monitor.domain.news import Terms, note_terms
from saga_monitor.services.tracking.open_saga import OpenSaga
from saga_monitor.store import bulk
from saga_monitor.store.columns import escape
from saga_monitor.store.models import SearchTerm

# Past this many a term may be stored twice, which does no harm and keeps the saga's row small.
_MOST_REMEMBERED = 32


class NewTerms:
    def __init__(self) -> None:
        self._rows: list[tuple[int, str, str]] = []

    def collect(self, saga: OpenSaga, terms: Terms) -> None:
        known = saga.ledger.terms
        for text, field in terms.items():
            if text not in known:
                self._rows.append((saga.row.id, escape(field), escape(text)))
                if len(known) < _MOST_REMEMBERED:
                    known.add(text)

    def collect_afresh(self, sagas: Iterable[OpenSaga]) -> None:
        """Replace the stored terms of sagas that were folded again."""
        refolded = [(saga, saga.refolded) for saga in sagas if saga.refolded]
        bulk.delete(SearchTerm, "saga_id", [saga.row.id for saga, _ in refolded])
        for saga, history in refolded:
            terms: Terms = {}
            for event in history.events:
                note_terms(terms, event)
            saga.ledger.terms.clear()
            self.collect(saga, terms)

    def save(self) -> None:
        bulk.insert(SearchTerm, ("saga_id", "field", "value"), self._rows)
