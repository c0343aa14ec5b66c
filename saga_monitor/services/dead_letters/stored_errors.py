"""Masks the errors that an earlier release stored, which may quote a value that cannot be read."""

import logging

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.redaction import Redactor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.hidden_values import saga_redactor
from saga_monitor.services.unit_of_work.letter_locks import lock_letters
from saga_monitor.services.unit_of_work.letter_writer import mask_error
from saga_monitor.services.unit_of_work.masking import error_redactor
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, Installation
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.transactions import extend_idle_timeout

log = logging.getLogger(__name__)

# Keeps each transaction short, since it holds the locks of the letters' sagas.
_LETTERS_PER_TRANSACTION = 200


def mask_once() -> None:
    """Mask every letter's error again, unless this store has had that done. An interrupted run is simply repeated.

    Call it after migrating, and before anything is shown.
    """
    if not Installation.objects.filter(errors_masked=False).exists():
        return
    catalog = active_definitions(fresh=True).with_retired
    if any(definition.redact for definition in catalog.definitions.values()):
        letter_ids = list(DeadLetter.objects.exclude(error="").order_by("id").values_list("id", flat=True))
        log.info("Masking the stored errors of %d dead letters, once", len(letter_ids))
        for chunk in in_chunks(letter_ids, _LETTERS_PER_TRANSACTION):
            with unit_of_work() as uow:
                extend_idle_timeout()
                for letter, _ in lock_letters(uow, chunk).values():
                    mask_error(letter, _redactor_of(catalog, letter))
    Installation.objects.update(errors_masked=True)


def _redactor_of(catalog: Catalog, letter: DeadLetter) -> Redactor:
    if letter.saga_id:
        return saga_redactor(catalog, letter.saga_id)
    originals = record_rows.skim_by_id([letter.original_record_id] if letter.original_record_id else [])
    rows = [*record_rows.skim_letters([letter.pk]), *originals]
    return error_redactor(catalog, rows, [letter.error], everything=True)
