"""Reads Kafka into batches, and passes them to the thread that stores them.

This is where a record's path begins. `OrderedReader` fetches it, and `Batch.add` decodes, matches and folds it on this
thread. `BatchWriter` calls `store_batch` on its own thread. There the unit of work commits the record with its saga and
its partition's position, and then publishes the saga's change.
"""

import logging
import threading
import time

from django.conf import settings

from saga_monitor.domain.record import DecoderUnavailableError, PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.ordered_reader import OrderedReader, tuning_for
from saga_monitor.kafka.reader import Reader
from saga_monitor.kafka.time_order import FetchedRecords
from saga_monitor.services.definitions import ActiveDefinitions, group_id
from saga_monitor.services.ingest.batch import MAX_BYTES, MAX_RECORDS, Batch, PartitionBatch
from saga_monitor.store import clock
from saga_monitor.store.models.records import NOT_STARTED
from saga_monitor.store.sessions import release_connection
from saga_monitor.workers.batch_writer import BatchWriter, Layout
from saga_monitor.workers.heartbeat import beat

log = logging.getLogger(__name__)

# At a low rate, records gather for this long, so that a transaction is not spent on each.
_LINGER_SECONDS = 0.02
# In a backlog they gather until the batch is full, so that few sagas are split between two.
_BACKLOG_LINGER_SECONDS = 1.0
# How long a poll may wait: briefly while records wait in the batch, and longer while it is empty.
_BUSY_POLL_SECONDS = _LINGER_SECONDS / 4
_IDLE_POLL_SECONDS = 0.1
# Pausing throws away what was fetched, so a full batch first waits this long for the writer.
_WRITER_WAIT_SECONDS = 3.0
# A paused partition is tried again after this long.
_PAUSE_SECONDS = 2.0
# Offsets are committed to Kafka only for lag tools, so this is often enough.
_COMMIT_SECONDS = 1.0
# Those that have not changed are committed again this often, since a commit may fail and Kafka expires old ones.
_RECOMMIT_SECONDS = 60.0


def ingest(connection: Connection, stop: threading.Event, *, shared: bool) -> None:
    """Read until told to stop, or until the set of partitions changes. `shared` joins the consumer group."""
    layout = Layout.read()
    if not layout.streams:
        return
    session = _Session(connection, layout)
    try:
        session.start(shared=shared)
        # From here on, the writer's thread does all the work in the store.
        release_connection()
        while not stop.is_set() and not session.writer.outdated:
            session.step()
            beat("ingest")
    finally:
        session.close()


class _Session:
    """Runs one consumer and one writer, for as long as the set of partitions stays the same."""

    def __init__(self, connection: Connection, layout: Layout) -> None:
        self.writer = BatchWriter(layout)
        self._stream_ids = {partition_id: stream.pk for partition_id, stream in layout.streams.items()}
        self._cursors = {partition_id: stream.position for partition_id, stream in layout.streams.items()}
        """Everything before these offsets is stored, or in a batch."""
        self._paused_until: dict[PartitionId, float] = {}
        self._start_batch(layout.definitions)
        self._submitted_at = 0.0
        self._committed_at = 0.0
        self._committed: dict[PartitionId, int] = {}
        self._all_committed_at = 0.0
        self._committed_for: tuple[object, int] | None = None
        """The layout's mark and the reader's count of assignments at the last commit."""
        tuning = tuning_for(len(layout.streams))
        self._reader = Reader(connection, group_id(), self._position, _start_time(), layout.kafka_ids, tuning)
        topics_by_type = {name: definition.topics for name, definition in layout.definitions.followed.items()}
        self._ordered_reader = OrderedReader(self._reader, topics_by_type)

    def start(self, *, shared: bool) -> None:
        self.writer.start()
        if shared:
            self._reader.subscribe({topic for topic, _ in self._stream_ids})
        else:
            self._reader.assign(self._stream_ids)

    def close(self) -> None:
        self.writer.close()
        self._commit_offsets()
        self._reader.close()

    def step(self) -> None:
        """Submit the batch if it is ready, and poll Kafka once for more records."""
        if self._is_full:
            self._wait_for_writer()
        now = time.monotonic()
        if self._is_ready(now):
            self.writer.submit(self._batch)
            self._start_batch(self.writer.layout.definitions)
            self._submitted_at = now
        if not self._is_full:
            self._resume_due(now)
        poll_seconds = _BUSY_POLL_SECONDS if self._batch.partitions else _IDLE_POLL_SECONDS
        fetches, problems = self._ordered_reader.read(poll_seconds, clock.now)
        self.writer.problems.update(problems)
        for fetched in fetches:
            self._add_to_batch(fetched)
        if now - self._committed_at > _COMMIT_SECONDS:
            self._commit_offsets()
            self._committed_at = now

    def _start_batch(self, definitions: ActiveDefinitions) -> None:
        self._batch = Batch(definitions)
        self._batch_records = 0
        self._batch_bytes = 0

    @property
    def _is_full(self) -> bool:
        return self._batch_records >= MAX_RECORDS or self._batch_bytes >= MAX_BYTES

    def _is_ready(self, now: float) -> bool:
        """Say whether the writer is free, and the batch is full or has lingered long enough."""
        if not self._batch.partitions or not self.writer.idle.is_set():
            return False
        linger = _BACKLOG_LINGER_SECONDS if self._ordered_reader.has_backlog else _LINGER_SECONDS
        return self._is_full or now - self._submitted_at > linger

    def _wait_for_writer(self) -> None:
        """Wait a little for the writer. If it stays busy, pause every partition, so that polling can go on."""
        if self.writer.idle.wait(0 if self._paused_until else _WRITER_WAIT_SECONDS):
            return
        if self._reader.assigned and not self._paused_until:
            log.warning("The store is not keeping up: reading is paused until it does")
        self._pause(self._reader.assigned)

    def _position(self, partition_id: PartitionId) -> int:
        """Return the offset to read a partition from. Another process may have stored more since this one had it."""
        if partition_id not in self._cursors:
            return NOT_STARTED
        stored_to = self.writer.layout.streams[partition_id].position
        self._cursors[partition_id] = max(self._cursors[partition_id], stored_to)
        return self._cursors[partition_id]

    def _add_to_batch(self, fetched: FetchedRecords) -> None:
        """Add one partition's records past its cursor to the batch, and move the cursor."""
        partition_id, records, end, size = fetched
        topic, _ = partition_id
        cursor = self._cursors.get(partition_id)
        # A partition that the watermark tracker has yet to see has no cursor. The next session reads it.
        if cursor is None or end <= cursor or partition_id in self._paused_until:
            return
        partition = self._batch.partition_batch(self._stream_ids[partition_id], topic, cursor)
        add = self._batch.add
        try:
            for record in records:
                if record.offset > partition.end:
                    self._skip_to(partition_id, partition, record.offset)
                if record.offset >= partition.end:
                    add(partition, record.offset, record)
            if end > partition.end:
                self._skip_to(partition_id, partition, end)
        except DecoderUnavailableError as error:
            # The record is not at fault, so it is read again later and not stored as unreadable.
            self.writer.problems[topic] = str(error)
            self._pause({partition_id})
        self._cursors[partition_id] = partition.end
        self._batch_records += len(records)
        self._batch_bytes += size

    def _skip_to(self, partition_id: PartitionId, partition: PartitionBatch, offset: int) -> None:
        """Move past offsets for which Kafka gave no record.

        Transaction markers and compaction leave such offsets, and lose nothing. Those below the partition's first
        offset were removed by Kafka's retention before they were read, and are noted as a gap.
        """
        if partition.end >= 0:
            first_offset, _ = self._reader.bounds(partition_id)
            if first_offset > partition.end:
                partition.gaps.append((partition.end, min(first_offset, offset)))
        partition.end = offset

    def _pause(self, partition_ids: set[PartitionId]) -> None:
        """Pause these partitions for a while. They stay assigned to this process, and go on from their cursors."""
        self._ordered_reader.pause(partition_ids)
        self._paused_until |= dict.fromkeys(partition_ids, time.monotonic() + _PAUSE_SECONDS)

    def _resume_due(self, now: float) -> None:
        """Resume the partitions whose pause is over."""
        due = [partition_id for partition_id, until in self._paused_until.items() if until < now]
        if due:
            self._ordered_reader.resume({partition_id: self._position(partition_id) for partition_id in due})
            for partition_id in due:
                del self._paused_until[partition_id]

    def _commit_offsets(self) -> None:
        """Tell Kafka those stored positions of this process's partitions that have changed."""
        layout = self.writer.layout
        if time.monotonic() - self._all_committed_at > _RECOMMIT_SECONDS:
            self._all_committed_at = time.monotonic()
            self._committed = {}
        elif self._committed_for == (layout.mark, self._reader.assignments):
            return
        self._committed_for = layout.mark, self._reader.assignments
        positions = {
            partition_id: stream.position
            for partition_id, stream in layout.streams.items()
            if partition_id in self._reader.assigned
        }
        self._reader.commit(dict(positions.items() - self._committed.items()))
        self._committed = positions


def _start_time() -> Micros | None:
    """Return the time from which to read a partition that was never read. A negative setting counts back from now."""
    since: Micros | None = settings.MONITOR.since
    if since is not None and since < 0:
        return clock.now() + since
    return since
