"""Loads a dump into the store, through the same write as ingest."""

from collections.abc import Iterable
from itertools import islice

from saga_monitor.domain.record import PartitionId, Record
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.batch_write import store_batch
from saga_monitor.store.models import Stream
from saga_monitor.store.models.records import NOT_STARTED

_BATCH = 5000


def import_records(definitions: ActiveDefinitions, dump_digest: str, records: Iterable[Record]) -> int:
    """Says how many were new. A dump is known by its content, so an import can be resumed or repeated."""
    stored = 0
    streams: dict[PartitionId, int] = {}
    seen: set[int] = set()
    lines = enumerate(records)
    while chunk := list(islice(lines, _BATCH)):
        batch = Batch(definitions)
        for line, record in chunk:
            if (identity := hash(record.identity)) in seen:
                continue
            seen.add(identity)
            place = record.topic, record.partition
            if place not in streams:
                streams[place] = Stream.objects.get_or_create(
                    source=f"dump:{dump_digest}", topic=record.topic, incarnation="", partition=record.partition
                )[0].pk
            batch.add(batch.run_of(streams[place], record.topic, NOT_STARTED), line, record)
        stored += store_batch(batch)
    return stored
