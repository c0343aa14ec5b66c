"""Stores batches on a thread of its own, so that a slow database never keeps the consumer from polling."""

import logging
import queue
import threading
import time
from dataclasses import dataclass

from django.db import connection

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.batch_write import PositionLostError
from saga_monitor.services.ingest.late_timestamps import LateTimestampWatch
from saga_monitor.services.ingest.pending_batch import PendingBatch
from saga_monitor.store import topic_rows
from saga_monitor.store.models import Topic
from saga_monitor.store.streams import StreamRow, current_streams, progress_mark
from saga_monitor.workers.loop import OutageLogger

log = logging.getLogger(__name__)

# How often the writer looks for new partitions, new definitions and positions that other processes have moved.
_LAYOUT_CHECK_SECONDS = 0.4
# The pause before a batch that failed is tried again. It is never dropped.
_RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class Layout:
    """Lists the partitions to read, with positions that the store has reached or passed."""

    definitions: ActiveDefinitions
    streams: dict[PartitionId, StreamRow]
    kafka_ids: dict[str, str]
    """By topic name: the id of the topic that those positions belong to."""
    watermarks: dict[str, Micros]
    """By topic name. They were read before the positions."""
    positions: dict[int, int]
    """The position of each stream, by its id."""
    mark: object
    """While this stays the same, so do the streams."""

    @classmethod
    def read(cls, earlier: "Layout | None" = None) -> "Layout":
        """Read the layout of the active definitions' topics. It shares `earlier`'s streams if none has moved."""
        definitions = active_definitions()
        topics = [topic for topic in topic_rows.read(definitions.catalog.topics) if topic.partitions]
        kafka_ids = {topic.name: topic.kafka_id for topic in topics}
        watermarks = {topic.name: topic.watermark for topic in topics}
        mark = progress_mark(), [(topic.name, topic.incarnation) for topic in topics]
        if earlier and earlier.mark == mark:
            return cls(definitions, earlier.streams, kafka_ids, watermarks, earlier.positions, mark)
        streams = current_streams(topics)
        positions = {stream.pk: stream.position for stream in streams.values()}
        return cls(definitions, streams, kafka_ids, watermarks, positions, mark)


class BatchWriter(threading.Thread):
    """Stores one batch at a time, while the reading thread collects the next.

    The reading thread must not wait for the database, so this one also refreshes `layout` and stores `problems`.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(name="store", daemon=True)
        self.layout = layout
        self.outdated = False
        """Set when the partitions have changed or the store lost a position. Ingest then starts a new reader."""
        self.idle = threading.Event()
        self.idle.set()
        self.problems: dict[str | None, str] = {}
        """Why a topic, or under None every topic, cannot be read. They are passed on to the store."""
        self._batches: queue.SimpleQueue[Batch | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._outages = OutageLogger("Storing records")
        self._late_timestamps = LateTimestampWatch()

    def submit(self, batch: Batch) -> None:
        """Have a batch stored. Call it only while `idle` is set."""
        self.idle.clear()
        self._batches.put(batch)

    def close(self) -> None:
        """Stop the thread and wait for it. Whatever is not stored by then is read again later."""
        self._closing.set()
        self._batches.put(None)
        self.join()

    def run(self) -> None:
        """Store batches until closed or outdated, repeating or splitting one that fails."""
        pending = None
        checked_at = time.monotonic()
        while not self._closing.is_set() and not self.outdated:
            try:
                pending = pending or self._next_batch()
                if pending:
                    pending.advance()
                if pending and pending.is_stored:
                    pending = None
                    self.idle.set()
                if time.monotonic() - checked_at > _LAYOUT_CHECK_SECONDS:
                    layout = Layout.read(self.layout)
                    self._adopt_layout(layout)
                    self._store_problems(layout)
                    self._late_timestamps.report()
                    checked_at = time.monotonic()
                    self._outages.log_recovery()
            except PositionLostError as error:
                log.warning("Reading again from the store's positions: %s", error)
                self.outdated = True
            except Exception as error:
                self._outages.log_failure(error)
                self._closing.wait(_RETRY_SECONDS)
        connection.close()

    def _next_batch(self) -> PendingBatch | None:
        try:
            batch = self._batches.get(timeout=_LAYOUT_CHECK_SECONDS)
        except queue.Empty:
            return None
        if batch is None:
            return None
        self._late_timestamps.look_at(batch, self.layout.watermarks, self.layout.positions)
        return PendingBatch(batch)

    def _adopt_layout(self, layout: Layout) -> None:
        """Take the store's present layout, or become `outdated` if the reader cannot go on under it."""
        if layout.streams is not self.layout.streams:
            self.outdated = layout.positions.keys() != self.layout.positions.keys() or self._has_moved_back(layout)
        if not self.outdated:
            self.layout = layout

    def _has_moved_back(self, layout: Layout) -> bool:
        """Say whether a position is below its earlier value, as after a restore of the database."""
        earlier = self.layout.streams
        return any(stream.position < earlier[partition_id].position for partition_id, stream in layout.streams.items())

    def _store_problems(self, layout: Layout) -> None:
        """Put the reader's problems on their topics' rows, and log those that are new."""
        problems, self.problems = self.problems, {}
        for topic, text in problems.items():
            names = [topic] if topic else layout.definitions.catalog.topics
            for name in names:
                is_new = Topic.objects.filter(name=name).exclude(read_problem=text).update(read_problem=text)
                if is_new:
                    log.warning("Cannot read %s: %s", name, text)
