"""Notices records that reach Kafka well after the time with which they are stamped, as when a clock runs behind.

A record that was not stored when a watermark stood reached Kafka after that time. So the monitor's own lag never makes
a record look late, and nor does an import or a first start, which have no watermark.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from django.conf import settings

from saga_monitor.domain.arrivals import Arrival, with_new_arrivals
from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.saga_delta import SagaDelta
from saga_monitor.domain.times import CLOCK_TOLERANCE, MINUTE, SECOND, Micros, describe_span
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import clock, streams, trouble_rows
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.trouble_rows import TroubleRow

# Synchronised clocks and a producer's linger stay well within this.
NOTABLE_LATENESS = 2 * SECOND
# A quiet topic has few records to tell by, so the latest stands for this long.
_STANDS_FOR = 5 * MINUTE
_REPORT_INTERVAL = 10 * SECOND
_ALLOWED_FOR = (
    "Timeouts are counted from such a record's arrival, but its saga's order, and so its state, may be wrong."
)
_NOT_ALLOWED_FOR = (
    "That is more than MAX_CLOCK_LAG, so healthy sagas may be flagged as stuck, and an answered retry may stay "
    "unconfirmed."
)


def note_arrivals(
    now: Micros, batch: Batch, deltas: Sequence[tuple[LoadedSaga, SagaDelta]], unsettled: Sequence[LoadedSaga]
) -> None:
    """Have each saga, and each of the `unsettled` runs, remember when its late records reached Kafka.

    Call it before their summaries take the batch, in the transaction that moves the streams' positions past it.
    """
    recent = now - CLOCK_TOLERANCE
    if not unsettled and all(delta.oldest >= recent for _, delta in deltas):
        return
    late = _late_arrivals(now, batch)
    if not late:
        return
    sagas = {saga.row.id: saga for saga in unsettled}
    new = {saga.row.id: dict(late.get(saga.row.key, {})) for saga in unsettled}
    for saga, delta in deltas:
        sagas[saga.row.id] = saga
        new.setdefault(saga.row.id, {}).update(late.get(delta.key, {}))
    for saga_id, saga in sagas.items():
        if new[saga_id]:
            saga.bookkeeping.arrivals = with_new_arrivals(saga.bookkeeping.arrivals, saga.summary, new[saga_id])


def _late_arrivals(now: Micros, batch: Batch) -> dict[SagaKey, dict[Micros, Arrival]]:
    """Find the batch's records that are stamped before their topic's watermark, but not so long before as to be old."""
    late: dict[SagaKey, dict[Micros, Arrival]] = defaultdict(dict)
    watermarks = streams.watermarks(batch.partitions)
    # Of records with one time, the earliest bound is written last.
    for stream_id, watermark in sorted(watermarks.items(), key=lambda item: -item[1]):
        oldest, newest = watermark - settings.MONITOR.max_clock_lag, watermark - CLOCK_TOLERANCE
        arrival = Arrival(watermark, now)
        for entry in batch.partitions[stream_id].entries:
            if oldest <= entry.record.time < newest:
                for key in entry.sagas:
                    late[key][entry.record.time] = arrival
    return late


class LateTimestampWatch:
    """Compares new records with their topics' watermarks, to name the topics that get late ones."""

    def __init__(self) -> None:
        self._lateness: dict[str, Micros] = {}
        self._reported_at: dict[str, Micros] = {}

    def look_at(self, batch: Batch, watermarks: Mapping[str, Micros], positions: Mapping[int, int]) -> None:
        """Check each partition's last record. `positions` are by stream id, and were read after the `watermarks`."""
        # Several frameworks give a dead letter its original's timestamp.
        letter_topics = batch.definitions.catalog.letter_topics
        for stream_id, partition in batch.partitions.items():
            if not partition.entries or partition.topic in letter_topics:
                continue
            last = partition.entries[-1]
            lateness = watermarks.get(partition.topic, 0) - last.record.time
            if lateness > NOTABLE_LATENESS and last.position >= positions[stream_id]:
                self._lateness[partition.topic] = lateness

    def report(self) -> None:
        """Store what was noticed since the last call, unless that topic was reported just now."""
        noticed, self._lateness = self._lateness, {}
        now = clock.now()
        for topic, lateness in noticed.items():
            if now - self._reported_at.get(topic, 0) >= _REPORT_INTERVAL:
                consequence = _NOT_ALLOWED_FOR if lateness > settings.MONITOR.max_clock_lag else _ALLOWED_FOR
                text = (
                    f"A producer's clock may run behind: a record reached {topic} at least {describe_span(lateness)} "
                    f"after its timestamp. {consequence}"
                )
                trouble_rows.report(TroubleRow(TroubleKind.LATE_TIMESTAMPS, topic, text), now + _STANDS_FOR)
                self._reported_at[topic] = now


def exceeds_allowance(trouble: TroubleRow) -> bool:
    """Say whether a topic's late records are later than `MAX_CLOCK_LAG`."""
    return trouble.text.endswith(_NOT_ALLOWED_FOR)
