"""Keeps a record that cannot be stored out of the others' way, and tries it again until it can.

Its sagas are incomplete meanwhile. The record may be the very answer that they wait for, so they are not judged by the
passing of time, and nothing is sent for them.
"""

import logging
from collections.abc import Collection

from django.db import Error as DatabaseError

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.domain.renames import first_id
from saga_monitor.domain.spellings import fold_id
from saga_monitor.domain.times import MINUTE
from saga_monitor.kafka.connection import KafkaUnavailableError
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.batch_write import PositionLostError, advance_positions, store_late
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import alias_rows, clock, set_aside_rows
from saga_monitor.store.models import Saga, SetAsideRecord
from saga_monitor.store.models.records import NOT_STARTED
from saga_monitor.store.models.sagas import FOLDED_ID
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import pack_headers
from saga_monitor.store.transactions import error_class, is_refusal_of_data, write_transaction

log = logging.getLogger(__name__)

# Soon enough after an upgrade or a repair, and seldom enough to cost nothing while the cause lasts.
_RETRY_INTERVAL = MINUTE
_NO_FAULT_OF_RECORDS = (DatabaseError, DecoderUnavailableError, KafkaUnavailableError, PositionLostError, OSError)


def may_be_fault_of_record(error: Exception) -> bool:
    """Say whether an error may come from what was being stored. An outage, a timeout or a full disk never does."""
    return is_refusal_of_data(error) or not isinstance(error, _NO_FAULT_OF_RECORDS)


def set_aside(batch: Batch, error: Exception) -> None:
    """Keep the bytes of a batch's records and move its positions, in one transaction. No saga is touched."""
    with unit_of_work() as uow:
        rest = advance_positions(uow, batch)
        entries = [(stream_id, entry) for stream_id, part in rest.partitions.items() for entry in part.entries]
        for stream_id, entry in entries:
            record = entry.record
            SetAsideRecord.objects.create(
                stream_id=stream_id,
                offset=record.offset,
                timestamp=record.timestamp,
                time=record.time,
                sagas=set_aside_rows.pack_keys(_keys_of(rest)),
                cause=error_class(error),
                set_aside_at=uow.now,
                retry_at=uow.now + _RETRY_INTERVAL,
                key=record.key,
                value=record.value,
                headers=pack_headers(record.headers),
            )
    # PostgreSQL's further lines may quote a row, hidden fields included.
    cause = str(error).partition("\n")[0]
    for _, entry in entries:
        message = "The record %s[%d]@%d cannot be stored, and is set aside until it can: %s"
        log.error(message, *entry.record.position, cause, exc_info=None if isinstance(error, DatabaseError) else error)


def retry_set_aside() -> bool:
    """Try to store one set-aside record whose turn has come, and say whether there was one."""
    due = SetAsideRecord.objects.filter(retry_at__lte=clock.now()).order_by("retry_at", "id")
    row = due.select_related("stream").first()
    if row is None:
        return False
    record = set_aside_rows.record_of(row)
    stored_row = SetAsideRecord.objects.filter(pk=row.pk)
    try:
        with unit_of_work() as uow:
            batch = Batch(uow.definitions)
            batch.add(batch.partition_batch(row.stream_id, record.topic, NOT_STARTED), record.offset, record)
            # Of two processes, the second waits here for the first, and finds the row gone.
            deleted, _ = stored_row.delete()
            if deleted:
                store_late(uow, batch)
    except Exception as error:
        if not may_be_fault_of_record(error):
            raise
        with write_transaction():
            stored_row.update(cause=error_class(error), retry_at=clock.now() + _RETRY_INTERVAL)
    else:
        log.info("The set-aside record %s[%d]@%d is stored now", *record.position)
    return True


def incomplete_sagas(definitions: ActiveDefinitions) -> Collection[int]:
    """Return the row ids of the sagas that lack a record which is set aside, with every run of a reused id."""
    keys = {(definitions.present_name(saga_type), saga_id) for saga_type, saga_id in set_aside_rows.saga_keys()}
    incomplete: set[int] = set()
    for ids in in_chunks(sorted({saga_id for _, saga_id in keys})):
        earlier_ids = alias_rows.load(key for key in keys if key[1] in ids)
        wanted = {(saga_type, first_id(earlier_ids, saga_type, id_)) for saga_type, id_ in keys if id_ in ids}
        rows = Saga.objects.annotate(key=FOLDED_ID).filter(key__in={saga_id for _, saga_id in wanted})
        incomplete |= {pk for pk, saga_type, key in rows.values_list("id", "type", "key") if (saga_type, key) in wanted}
    return incomplete


def _keys_of(batch: Batch) -> set[SagaKey]:
    """Return the sagas that a batch belongs to. One that it would link to its later id lacks that link too."""
    later = {(event.key[0], fold_id(event.alias)) for event in batch.renames if event.alias}
    return {*batch.deltas, *batch.run_events, *later}
