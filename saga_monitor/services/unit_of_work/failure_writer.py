"""Puts the text of a saga's failure into its row, with the hidden values of all its records masked."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

from saga_monitor.domain.attributes import MAX_ERROR_LENGTH
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.causes import cause_of
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.domain.withholding import withheld_error
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.masking import error_redactor
from saga_monitor.store import record_rows
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.saga_rows import SagaRow

# Enough to tell one of a saga's errors from its next.
_DIGEST_LENGTH = 8


class FailureWriter:
    """Collects the errors of one unit of work's sagas, so that their records can be read together."""

    def __init__(self, definitions: ActiveDefinitions, now: Micros) -> None:
        self._definitions = definitions
        self._now = now
        self._by_all_records: list[LoadedSaga] = []
        self._by_new_records: list[LoadedSaga] = []

    def update(self, saga: LoadedSaga, error: str) -> None:
        """Give a saga this error, or none for ''. Call `mask` before its row is saved."""
        row, bookkeeping = saga.row, saga.bookkeeping
        digest = fingerprint(error)[:_DIGEST_LENGTH] if error else ""
        is_new = digest != bookkeeping.error_digest or row.error is None or saga.refolded is not None
        bookkeeping.error_digest = digest
        if not (error and _may_quote_secrets(self._definitions.catalog_of(saga.definition), saga.definition)):
            _set_error(row, error)
        elif is_new:
            # The cut may have gone through a hidden value, whose first part would then not be recognised.
            row.error = withheld_error(error) if len(error) == MAX_ERROR_LENGTH else error
            self._by_all_records.append(saga)
        elif row.stored_at == self._now:
            self._by_new_records.append(saga)

    def mask(self) -> None:
        """Mask each new error by all its saga's records, and each known one by the records that have just come."""
        if sagas := self._by_all_records:
            self._mask_by(sagas, record_rows.skim_sagas([saga.row.id for saga in sagas]))
        if sagas := self._by_new_records:
            self._mask_by(sagas, record_rows.of_sagas_stored_at([saga.row.id for saga in sagas], self._now))

    def _mask_by(self, sagas: list[LoadedSaga], rows: Iterable[RecordRow]) -> None:
        by_saga: dict[int | None, list[RecordRow]] = defaultdict(list)
        for row in rows:
            by_saga[row.saga_id].append(row)
        for saga in sagas:
            error = saga.row.error or ""
            redactor = error_redactor(self._definitions.catalog_of(saga.definition), by_saga[saga.row.id], [error])
            _set_error(saga.row, redactor.error(error))


def _set_error(row: SagaRow, error: str) -> None:
    row.error = error or None
    row.error_group = cause_of(error) if error else None


@lru_cache(maxsize=1024)
def _may_quote_secrets(catalog: Catalog, definition: Definition) -> bool:
    """Say whether any definition hides a field on one of this one's topics."""
    return any(
        other.redact and not definition.topics.isdisjoint(other.topics | other.former_topics)
        for other in catalog.definitions.values()
    )
