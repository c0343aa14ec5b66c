"""Finds the hidden values that some errors quote, among stored records of any size."""

from collections.abc import Collection, Sequence

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.redaction import HiddenValues, Redactor
from saga_monitor.store import record_rows
from saga_monitor.store.record_rows import RecordRow


def error_redactor(
    catalog: Catalog, rows: Sequence[RecordRow], errors: Collection[str], *, everything: bool = False
) -> Redactor:
    """Return a redactor that masks these errors, and no other text, by the hidden values of all these rows.

    Rows that were only skimmed are read a chunk at a time. A hidden value may be as large as its record, so only those
    that an error quotes are kept. `everything` is as for `Redactor`.
    """
    records = [row.record for row in rows]
    if not any(row.is_skimmed for row in rows):
        return Redactor(catalog, records, everything=everything)
    if not Redactor(catalog, [], everything=everything, among=records).active:
        return Redactor(catalog, [])
    text = "\n".join(errors)
    quoted: set[str] = set()
    has_unreadable = False
    for chunk in record_rows.whole_chunks(rows):
        redactor = Redactor(catalog, [row.record for row in chunk], everything=everything, among=records)
        quoted.update(redactor.secrets_in(text))
        has_unreadable |= redactor.found.has_unreadable
    return Redactor(catalog, [], known=HiddenValues(frozenset(quoted), has_unreadable))
