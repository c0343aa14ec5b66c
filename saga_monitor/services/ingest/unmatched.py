"""Decides what is stored of the records that match nothing: all of them, or only a few samples.

A sample has its hidden fields masked, so it is only ever shown. No rebuild matches it, and no retry sends it.
"""

from collections import defaultdict
from collections.abc import Sequence

from django.conf import settings

from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.times import MINUTE
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import record_positions, record_rows, unmatched_rows
from saga_monitor.store.metrics import UNMATCHED_DISCARDED
from saga_monitor.store.models.records import SAMPLE

SAMPLES_PER_TOPIC = 20
"""Retention keeps the latest this many. They are enough to see what a topic carries."""
# A topic's samples are replaced no more often than this, so that taking them costs next to nothing.
_SAMPLE_INTERVAL = MINUTE

Unmatched = tuple[int, Record]
"""A stream's id, and a record of it that matches nothing."""


def rows_to_store(uow: UnitOfWork, batch: Batch, unmatched: Sequence[Unmatched]) -> list[Sequence[object]]:
    """Return the rows to insert for a batch's unmatched records, and count what is stored and what is not."""
    whole, samples = unmatched, []
    if unmatched and settings.MONITOR.samples_unmatched:
        originals = batch.originals | record_positions.awaited([record.position for _, record in unmatched])
        whole = [each for each in unmatched if each[1].position in originals]
        samples = _take_samples(uow, [each for each in unmatched if each[1].position not in originals])
    unmatched_rows.count_new(uow.metrics, (record for _, record in (*whole, *samples)))
    return [
        record_rows.new_row(record, stream_id, uow.now, None, outcome=outcome)
        for outcome, records in (("unmatched", whole), (SAMPLE, samples))
        for stream_id, record in records
    ]


def _take_samples(uow: UnitOfWork, discarded: list[Unmatched]) -> list[Unmatched]:
    """Count these records as discarded, and return the latest of each topic, masked, as far as it has room."""
    by_topic: dict[str, list[Unmatched]] = defaultdict(list)
    for stream_id, record in discarded:
        by_topic[record.topic].append((stream_id, record))
    stored = unmatched_rows.samples()
    samples = []
    for topic, records in by_topic.items():
        uow.metrics.count(UNMATCHED_DISCARDED, topic, amount=len(records))
        recent = sum(stored_at > uow.now - _SAMPLE_INTERVAL for _, stored_at in stored.get(topic, ()))
        if (room := SAMPLES_PER_TOPIC - recent) > 0:
            samples += sorted(records, key=lambda each: each[1].time)[-room:]
    catalog = uow.definitions.with_retired
    return [(stream_id, Redactor(catalog, [record], everything=True).record(record)) for stream_id, record in samples]
