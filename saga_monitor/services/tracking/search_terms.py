"""Collects the values by which a saga can be looked up."""

from collections.abc import Iterable

from saga_monitor.domain.event import Event
from saga_monitor.domain.values import text_of
from saga_monitor.services.tracking.open_saga import OpenSaga
from saga_monitor.store import bulk
from saga_monitor.store.columns import escape
from saga_monitor.store.models import SearchTerm

LONGEST_TERM = 512
ALIAS_FIELD = "$alias"
# Past this many a term may be stored twice, which does no harm and keeps the saga's row small.
_MOST_REMEMBERED = 32


class NewTerms:
    def __init__(self) -> None:
        self._rows: list[tuple[int, str, str]] = []

    def collect(self, saga: OpenSaga, events: Iterable[Event]) -> None:
        fields, known = saga.definition.search, saga.ledger.terms
        for event in events:
            for field in fields:
                found = field.read(event.record, event.value)
                if found is not None and (type(found) is not str or found not in known):
                    for item in found if type(found) is list else (found,):
                        self._add(saga, field.path, text_of(item))
            if event.alias:
                self._add(saga, ALIAS_FIELD, event.alias)

    def _add(self, saga: OpenSaga, field: str, text: str | None) -> None:
        known = saga.ledger.terms
        if text and text not in known and len(text) <= LONGEST_TERM:
            self._rows.append((saga.row.id, escape(field), escape(text)))
            if len(known) < _MOST_REMEMBERED:
                known.add(text)

    def collect_afresh(self, sagas: Iterable[OpenSaga]) -> None:
        """Replace the stored terms of sagas that were folded again."""
        refolded = [(saga, saga.refolded) for saga in sagas if saga.refolded]
        bulk.delete(SearchTerm, "saga_id", [saga.row.id for saga, _ in refolded])
        for saga, history in refolded:
            saga.ledger.terms.clear()
            self.collect(saga, history.events)

    def save(self) -> None:
        bulk.insert(SearchTerm, ("saga_id", "field", "value"), self._rows)
