"""Loads a dump into the store, through the same write as ingest."""

from collections.abc import Iterable, Iterator

from saga_monitor.domain.record import PartitionId, Record
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.batch import MAX_BYTES, MAX_RECORDS, Batch
from saga_monitor.services.ingest.batch_write import store_batch
from saga_monitor.store.models import Stream
from saga_monitor.store.models.records import NOT_STARTED


def import_records(definitions: ActiveDefinitions, dump_digest: str, records: Iterable[Record]) -> int:
    """Store a dump's records, and return how many were new.

    A dump is known by the digest of its content, and a line's number is its position, so an import can be resumed or
    repeated. A record that the dump holds twice is stored once.
    """
    stored = 0
    stream_ids: dict[PartitionId, int] = {}
    seen: set[int] = set()
    for chunk in _in_batches(records):
        batch = Batch(definitions)
        for line, record in chunk:
            identity = hash(record.identity)
            if identity in seen:
                continue
            seen.add(identity)
            partition_id = record.topic, record.partition
            if partition_id not in stream_ids:
                stream_ids[partition_id] = _stream_id(dump_digest, record)
            batch.add(batch.partition_batch(stream_ids[partition_id], record.topic, NOT_STARTED), line, record)
        stored += store_batch(batch)
    return stored


def _in_batches(records: Iterable[Record]) -> Iterator[list[tuple[int, Record]]]:
    """Yield the numbered records, as many at a time as ingest takes in a backlog."""
    chunk = []
    size = 0
    for line, record in enumerate(records):
        chunk.append((line, record))
        size += sum(len(part or b"") for part in (record.key, record.value, *(data for _, data in record.headers)))
        if len(chunk) >= MAX_RECORDS or size >= MAX_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _stream_id(dump_digest: str, record: Record) -> int:
    stream, _ = Stream.objects.get_or_create(
        source=f"dump:{dump_digest}", topic=record.topic, incarnation="", partition=record.partition
    )
    return stream.pk
