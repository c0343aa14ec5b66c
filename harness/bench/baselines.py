"""Runs one of the two baselines between which ingest lies, on the monitor's own tables and consumer settings.

`plain` is the tracker that a Django team would write first: the ORM, and a transaction for each record. It shares the
monitor's matching and fold. `copy` stores the records and nothing else, which no tracker can beat.
"""

import sys
from collections.abc import Callable

from saga_monitor.cli.options import catalog_from_settings, current_settings, start_django

start_django()

from django.db import transaction  # noqa: E402

from harness.bench.traffic import PARTITIONS  # noqa: E402
from saga_monitor.domain.record import Record  # noqa: E402
from saga_monitor.domain.verdict import judge  # noqa: E402
from saga_monitor.kafka.connection import Connection  # noqa: E402
from saga_monitor.kafka.reader import Reader  # noqa: E402
from saga_monitor.store import clock, record_rows  # noqa: E402
from saga_monitor.store.models import Saga, StoredRecord, Stream  # noqa: E402
from saga_monitor.store.saga_rows import pack, unpack_summary  # noqa: E402

# A batch is large enough that the commit costs little, and ends early once Kafka has been quiet for one poll.
_MAX_BATCH = 5000
_MAX_BATCH_BYTES = 8 << 20
_POLL_SECONDS = 0.02

catalog = catalog_from_settings()
stream_ids = {
    (topic, number): Stream.objects.create(source="baseline", topic=topic, partition=number).pk
    for topic in catalog.topics
    for number in range(PARTITIONS)
}


def plain(records: list[Record]) -> None:
    """Store each record, and update its saga, in a transaction of its own."""
    for record in records:
        stream_id = stream_ids[record.topic, record.partition]
        now = clock.now()
        with transaction.atomic():
            saga = None
            for event in catalog.read(record).events:
                identity = {"type": event.definition.name, "external_id": event.saga_id}
                saga = Saga.objects.select_for_update().filter(**identity).first() or Saga(**identity)
                summary = unpack_summary(saga.summary)
                summary.absorb([event])
                if verdict := judge(event.definition, summary, now):
                    saga.state = verdict.state
                    saga.started_at = verdict.started_at
                    saga.due_at = verdict.deadline
                saga.summary = pack(summary)
                saga.stored_at = now
                saga.save()
            content = {"key": record.key, "value": record.value, "headers": record_rows.pack_headers(record.headers)}
            StoredRecord.objects.create(
                stream_id=stream_id, offset=record.offset, time=record.time, stored_at=now, saga=saga, **content
            )
            Stream.objects.filter(pk=stream_id).update(position=record.offset + 1)


def copy(records: list[Record]) -> None:
    """Store the records in one statement, and track no sagas."""
    now = clock.now()
    with transaction.atomic():
        record_rows.insert(
            [record_rows.new_row(record, stream_ids[record.topic, record.partition], now, None) for record in records]
        )


def main(store: Callable[[list[Record]], None]) -> None:
    """Read the topics from their start and pass each batch to `store`, until the process is killed."""
    reader = Reader(Connection.from_settings(current_settings()), "baseline", lambda _: 0, None, {})
    reader.assign(stream_ids)
    while True:
        records: list[Record] = []
        size = 0
        while len(records) < _MAX_BATCH and size < _MAX_BATCH_BYTES:
            fetched, *_ = reader.read(_POLL_SECONDS, clock.now)
            if not fetched:
                break
            more = [record for partition in fetched for record in partition.records]
            records += more
            size += sum(len(record.value or b"") for record in more)
        store(records)


if __name__ == "__main__":
    main({"plain": plain, "copy": copy}[sys.argv[1]])
