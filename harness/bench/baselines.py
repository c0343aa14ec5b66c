"""The two ends between which ingest lies, each a process on the monitor's own tables and consumer settings.

`plain` is the tracker that a Django team would write first: the ORM, and a transaction for each record. It shares
the monitor's matching and fold. `copy` stores the records and nothing else, which no tracker can beat.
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

_BATCH = 5000

catalog = catalog_from_settings()
streams = {
    (topic, number): Stream.objects.create(source="baseline", topic=topic, partition=number).pk
    for topic in catalog.topics
    for number in range(PARTITIONS)
}


def plain(records: list[Record]) -> None:
    for record in records:
        stream_id, now = streams[record.topic, record.partition], clock.now()
        with transaction.atomic():
            saga = None
            for event in catalog.read(record).events:
                identity = {"type": event.definition.name, "external_id": event.saga_id}
                saga = Saga.objects.select_for_update().filter(**identity).first() or Saga(**identity)
                summary = unpack_summary(saga.summary)
                summary.absorb([event])
                if verdict := judge(event.definition, summary, now):
                    saga.state, saga.started_at, saga.due_at = verdict.state, verdict.started_at, verdict.deadline
                saga.summary, saga.stored_at = pack(summary), now
                saga.save()
            content = {"key": record.key, "value": record.value, "headers": record_rows.pack_headers(record.headers)}
            StoredRecord.objects.create(
                stream_id=stream_id, offset=record.offset, time=record.time, stored_at=now, saga=saga, **content
            )
            Stream.objects.filter(pk=stream_id).update(position=record.offset + 1)


def copy(records: list[Record]) -> None:
    now = clock.now()
    with transaction.atomic():
        record_rows.insert([record_rows.new_row(it, streams[it.topic, it.partition], now, None) for it in records])


def main(store: Callable[[list[Record]], None]) -> None:
    reader = Reader(Connection.from_settings(current_settings()), "baseline", lambda _: 0, None, {})
    reader.take(streams)
    while True:
        records: list[Record] = []
        while len(records) < _BATCH and (fetched := reader.read(0.02, clock.now)[0]):
            records += [record for each in fetched for record in each.records]
        store(records)


if __name__ == "__main__":
    main({"plain": plain, "copy": copy}[sys.argv[1]])
