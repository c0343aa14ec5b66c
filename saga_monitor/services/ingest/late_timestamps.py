"""Notices records that reach Kafka well after the time with which they are stamped, as when a clock runs behind."""

from collections.abc import Mapping

from saga_monitor.domain.times import MINUTE, SECOND, Micros, describe_span
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.store import clock, trouble_rows
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.trouble_rows import TroubleRow

# Synchronised clocks and a producer's linger stay well within this.
_TOLERANCE = 2 * SECOND
# A quiet topic has few records to tell by, so the latest stands for this long.
_STANDS_FOR = 5 * MINUTE
_REPORT_INTERVAL = 10 * SECOND


class LateTimestampWatch:
    """Compares new records with their topics' watermarks.

    A record that was not stored when a watermark stood reached Kafka after that time. So the monitor's own lag never
    makes a record look late.
    """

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
            if lateness > _TOLERANCE and last.position >= positions[stream_id]:
                self._lateness[partition.topic] = lateness

    def report(self) -> None:
        """Store what was noticed since the last call, unless that topic was reported just now."""
        noticed, self._lateness = self._lateness, {}
        now = clock.now()
        for topic, lateness in noticed.items():
            if now - self._reported_at.get(topic, 0) >= _REPORT_INTERVAL:
                text = (
                    f"A producer's clock may run behind: a record reached {topic} at least {describe_span(lateness)} "
                    "after its timestamp. Healthy sagas may be flagged as stuck, and an answered retry may stay "
                    "unconfirmed."
                )
                trouble_rows.report(TroubleRow(TroubleKind.LATE_TIMESTAMPS, topic, text), now + _STANDS_FOR)
                self._reported_at[topic] = now
