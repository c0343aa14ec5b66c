"""Collects the hidden values of a whole saga, since an error may quote one that any of its records holds."""

import threading
from collections import OrderedDict
from collections.abc import Collection
from typing import NamedTuple

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import NOTHING_HIDDEN, HiddenValues, Redactor
from saga_monitor.store import record_rows
from saga_monitor.store.models import Saga, StoredRecord
from saga_monitor.store.paging import in_chunks

# A saga of up to this many records is read whole each time. Of a longer or a larger one, only the new records are read.
_SHORT_SAGA_RECORDS = 50
# At most this many records are in memory at once, and fewer where they are large.
_RECORDS_PER_QUERY = 200
# Only the long sagas that people are looking at need to be remembered.
_SAGAS_REMEMBERED = 64


class _Scan(NamedTuple):
    """What a long saga's records held, as of one version of its row."""

    version: int
    record_ids: frozenset[int]
    values: HiddenValues


_scans: OrderedDict[tuple[Catalog, int], _Scan] = OrderedDict()
_scans_lock = threading.Lock()


def saga_redactor(catalog: Catalog, saga_id: int, records: Collection[Record] = ()) -> Redactor:
    """Return a redactor for these records that also knows the hidden values of all the saga's."""
    if not any(definition.redact for definition in catalog.definitions.values()):
        return Redactor(catalog, [])
    first = record_rows.skim_earliest(saga_id, _SHORT_SAGA_RECORDS + 1)
    read = [row.record for row in first if not row.is_skimmed]
    is_short = len(read) == len(first) <= _SHORT_SAGA_RECORDS
    known = NOTHING_HIDDEN if is_short else _values_of_long_saga(catalog, saga_id)
    return Redactor(catalog, {*records, *read}, known=known, among=[row.record for row in first])


def _values_of_long_saga(catalog: Catalog, saga_id: int) -> HiddenValues:
    # The version is read before the records, so that a record which arrives meanwhile leads to another scan.
    version = Saga.objects.filter(pk=saga_id).values_list("version", flat=True).first() or 0
    scan = _scans.get((catalog, saga_id), _Scan(-1, frozenset(), NOTHING_HIDDEN))
    if scan.version == version:
        return scan.values
    record_ids = frozenset(StoredRecord.objects.filter(saga_id=saga_id).values_list("id", flat=True))
    secrets, has_unreadable = set(scan.values.secrets), scan.values.has_unreadable
    is_complete = True
    for chunk in in_chunks(sorted(record_ids - scan.record_ids), _RECORDS_PER_QUERY):
        rows = record_rows.skim_by_id(chunk)
        for part in record_rows.whole_chunks(rows):
            redactor = Redactor(catalog, [row.record for row in part], among=[row.record for row in rows])
            found = redactor.found
            secrets |= found.secrets
            has_unreadable |= found.has_unreadable
            is_complete &= not redactor.missed_decoder
    values = HiddenValues(frozenset(secrets), has_unreadable)
    if is_complete:
        _remember((catalog, saga_id), _Scan(version, record_ids, values))
    return values


def _remember(key: tuple[Catalog, int], scan: _Scan) -> None:
    with _scans_lock:
        _scans[key] = scan
        _scans.move_to_end(key)
        if len(_scans) > _SAGAS_REMEMBERED:
            _scans.popitem(last=False)
