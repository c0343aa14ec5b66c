"""Stores the values by which a saga can be looked up."""

from collections.abc import Iterable
from hashlib import blake2s

from saga_monitor.domain.saga_delta import SharedTerms, Terms, collect_search_terms
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import search_term_rows

# A saga's row remembers only this many stored terms, to stay small. Others may be stored twice, which does no harm.
_MAX_REMEMBERED = 32


def _digest(field: str, text: str) -> int:
    """Reduce a term to 64 bits, which no two terms of one saga share."""
    return int.from_bytes(blake2s(f"{field}={text}".encode(errors="surrogatepass"), digest_size=8).digest())


class NewTerms:
    """Collects the search terms that one transaction adds, and inserts them together."""

    def __init__(self) -> None:
        self._rows: list[search_term_rows.TermRow] = []

    def collect(self, saga: LoadedSaga, terms: Terms, shared: SharedTerms) -> None:
        """Add those of these terms that the saga is not known to have."""
        remembered = saga.bookkeeping.terms
        for text, field in (*terms.items(), *sorted(shared)):
            if (key := _digest(field, text)) not in remembered:
                self._rows.append((saga.row.id, field, text))
                if len(remembered) < _MAX_REMEMBERED:
                    remembered.add(key)

    def replace(self, sagas: Iterable[LoadedSaga]) -> None:
        """Delete the stored terms of the sagas that were refolded, and collect them again from all their events."""
        refolded = [(saga, saga.refolded) for saga in sagas if saga.refolded]
        search_term_rows.delete_of_sagas([saga.row.id for saga, _ in refolded])
        for saga, history in refolded:
            terms: Terms = {}
            shared: SharedTerms = set()
            for event in history.events:
                collect_search_terms(terms, event, shared)
            saga.bookkeeping.terms.clear()
            self.collect(saga, terms, shared)
            self._rows += search_term_rows.of_dimensions(saga.row.id, saga.row.dimensions)

    def save(self) -> None:
        search_term_rows.insert(self._rows)
