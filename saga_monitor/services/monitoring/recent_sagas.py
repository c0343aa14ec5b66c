"""Reads a bounded sample of the stored sagas with their records. Every query goes by an index."""

from collections.abc import Iterator
from itertools import chain, zip_longest

from saga_monitor.discovery.histories import History
from saga_monitor.discovery.stats import group_by
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.event import Event
from saga_monitor.domain.record import Record
from saga_monitor.domain.states import SagaState
from saga_monitor.store import record_rows
from saga_monitor.store.models import Finding, Saga, StoredRecord
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.record_rows import RecordRow

# A sample is read while a page waits, so it ends at about this many records or bytes. The saga types share both.
_MAX_RECORDS = 3000
_MAX_BYTES = 16 * 1024 * 1024
# However many types there are, each gets enough for a few dozen sagas.
_MIN_RECORDS_PER_TYPE = 150
_LATEST_RECORDS = 500
_SAGAS_PER_KIND = 100
# Of a longer saga only the latest records are read. They still show its items and its runs.
_RECORDS_PER_SAGA = 100
# Records may be large, so the limits are checked after this many sagas.
_SAGAS_PER_QUERY = 10
_UNREADABLE_RECORDS = 20


def recent_histories(catalog: Catalog) -> dict[str, list[History]]:
    """Return some recent sagas of each type, oldest first. It raises `DecoderUnavailableError`."""
    latest = StoredRecord.objects.order_by("-id").values_list("saga_id", flat=True)[:_LATEST_RECORDS]
    active = Saga.objects.filter(pk__in=set(filter(None, latest))).order_by("-id").values_list("type", "id")
    active_by_type = group_by(active, lambda pair: pair[0])
    types = len(catalog.definitions)
    histories = {}
    for saga_type in catalog.definitions:
        saga_ids = _chosen_sagas(saga_type, [pk for _, pk in active_by_type.get(saga_type, ())])
        read = _read(
            catalog, saga_type, saga_ids, max(_MAX_RECORDS // types, _MIN_RECORDS_PER_TYPE), _MAX_BYTES // types
        )
        histories[saga_type] = sorted(read, key=lambda history: (history.first_time, history.saga_id))
    return histories


def latest_unreadable_records() -> list[Record]:
    unreadable = StoredRecord.objects.filter(saga__isnull=True, outcome="unreadable").order_by("-id")
    ids = record_rows.first_fitting(list(unreadable.values_list("id", flat=True)[:_UNREADABLE_RECORDS]))
    return [row.record for row in record_rows.by_id(ids)]


def _chosen_sagas(saga_type: str, active: list[int]) -> list[int]:
    """Take turns among the newest sagas of each state, those with new records, and those found to reuse an id.

    The two halves of a split saga are in different states, and a saga whose id is reused began long ago.
    """
    sagas = Saga.objects.filter(type=saga_type).order_by("-started_at").values_list("id", flat=True)
    by_state = [sagas.filter(state=state)[:_SAGAS_PER_KIND] for state in (*SagaState, NO_SIGNAL)]
    reused = Finding.objects.filter(kind="id_reused", saga_type=saga_type, acknowledged_at__isnull=True)
    kinds = [*by_state, active, reused.values_list("saga_id", flat=True)[:_SAGAS_PER_QUERY]]
    return list(dict.fromkeys(filter(None, chain.from_iterable(zip_longest(*kinds)))))


def _read(catalog: Catalog, saga_type: str, saga_ids: list[int], records: int, size: int) -> Iterator[History]:
    """Yield the histories of these sagas, until that many records or bytes have been read."""
    known = {
        pk: (external_id, count)
        for pk, external_id, count in Saga.objects.filter(pk__in=saga_ids).values_list("id", "external_id", "records")
    }
    # Retention may have removed one since it was chosen.
    remaining = [pk for pk in saga_ids if pk in known]
    for start in range(0, len(remaining), _SAGAS_PER_QUERY):
        if records <= 0 or size <= 0:
            return
        batch = remaining[start : start + _SAGAS_PER_QUERY]
        long_ones = [pk for pk in batch if known[pk][1] > _RECORDS_PER_SAGA]
        rows = record_rows.skim_sagas([pk for pk in batch if pk not in long_ones])
        rows += [row for pk in long_ones for row in _latest_fitting(pk)]
        # With some of its records left out, a saga would seem to show what it does not.
        too_large = {row.saga_id for row in rows if row.is_skimmed}
        rows = [row for row in rows if row.saga_id not in too_large]
        records -= len(rows)
        size -= sum(len(row.record.value or b"") for row in rows)
        for pk, own_rows in group_by(rows, lambda row: row.saga_id or 0).items():
            external_id, _ = known[pk]
            if events := [event for row in own_rows if (event := _event_of(catalog, saga_type, external_id, row))]:
                yield History(external_id, events)


def _latest_fitting(saga_id: int) -> list[RecordRow]:
    """Return a long saga's latest records, unless they take more than its share of the sample."""
    rows = record_rows.skim_latest(saga_id, _RECORDS_PER_SAGA)
    size = sum(len(row.record.value or b"") for row in rows)
    return rows if size <= _MAX_BYTES // _SAGAS_PER_QUERY else []


def _event_of(catalog: Catalog, saga_type: str, external_id: str, row: RecordRow) -> Event | None:
    """Match a stored record again. Under an alias, its event has another id than its saga."""
    events = [event for event in catalog.read(row.record).events if event.definition.name == saga_type]
    return max(events, key=lambda event: event.saga_id == external_id, default=None)
