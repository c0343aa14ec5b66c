"""Reads Kafka into batches: decode, match and fold here, store on the writer's thread."""

import logging
import threading
import time

from django.conf import settings

from saga_monitor.domain.record import DecoderUnavailableError, PartitionId
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.ordered_reader import OrderedReader, tuning_for
from saga_monitor.kafka.reader import Reader
from saga_monitor.kafka.time_order import FetchedRecords
from saga_monitor.services.definitions import group_id
from saga_monitor.services.ingest.batch import Batch, PartitionBatch
from saga_monitor.store import clock
from saga_monitor.workers.batch_writer import BatchWriter, Layout
from saga_monitor.workers.heartbeat import beat

log = logging.getLogger(__name__)

_MOST_RECORDS = 5000
_MOST_BYTES = 8 << 20
# At a low rate, records gather for this long, so that a transaction is not spent on each.
_LINGER_SECONDS = 0.02
# In a backlog they gather until the batch is full, so that few sagas are split between two.
_BACKLOG_LINGER_SECONDS = 1.0
_IDLE_SECONDS = 0.1
# Pausing throws away what was fetched, so a full batch first just waits.
_PATIENCE_SECONDS = 3.0
_HOLD_SECONDS = 2.0
_COMMIT_SECONDS = 1.0


def ingest(connection: Connection, stop: threading.Event, *, shared: bool) -> None:
    """Read until told to stop, or until the set of partitions changes. `shared` joins the consumer group."""
    layout = Layout.read()
    if not layout.streams:
        return
    session = _Session(connection, layout)
    try:
        session.begin(shared=shared)
        while not stop.is_set() and not session.writer.outdated:
            session.turn()
            beat("ingest")
    finally:
        session.close()


class _Session:
    def __init__(self, connection: Connection, layout: Layout) -> None:
        self.writer = BatchWriter(layout)
        self._stream_ids = {place: stream.pk for place, stream in layout.streams.items()}
        self._cursors = {place: stream.position for place, stream in layout.streams.items()}
        """Everything before these offsets is stored, or in a batch."""
        self._held: dict[PartitionId, float] = {}
        self._batch, self._records, self._bytes = Batch(layout.definitions), 0, 0
        self._handed_over = self._committed_at = 0.0
        self._committed: dict[PartitionId, int] = {}
        since = settings.MONITOR.since
        since = clock.now() + since if since is not None and since < 0 else since
        tuning = tuning_for(len(layout.streams))
        self._reader = Reader(connection, group_id(), self._position, since, layout.kafka_ids, tuning)
        topics = {name: definition.topics for name, definition in layout.definitions.followed.items()}
        self._ordered = OrderedReader(self._reader, topics)

    def begin(self, *, shared: bool) -> None:
        self.writer.start()
        if shared:
            self._reader.share({topic for topic, _ in self._stream_ids})
        else:
            self._reader.take(self._stream_ids)

    def close(self) -> None:
        self.writer.close()
        self._commit()
        self._reader.close()

    def turn(self) -> None:
        if self._is_full and not self.writer.idle.wait(0 if self._held else _PATIENCE_SECONDS):
            if self._reader.assigned and not self._held:
                log.warning("The store is not keeping up: reading is paused until it does")
            self._hold(self._reader.assigned)
        now = time.monotonic()
        linger = _BACKLOG_LINGER_SECONDS if self._ordered.has_backlog else _LINGER_SECONDS
        if self._batch.runs and self.writer.idle.is_set() and (self._is_full or now - self._handed_over > linger):
            self.writer.hand_over(self._batch)
            self._batch, self._records, self._bytes = Batch(self.writer.layout.definitions), 0, 0
            self._handed_over = now
        if not self._is_full and (released := [place for place, until in self._held.items() if until < now]):
            self._ordered.resume({place: self._position(place) for place in released})
            self._held = {place: until for place, until in self._held.items() if until >= now}
        stretches, problems = self._ordered.read(_LINGER_SECONDS / 4 if self._batch.runs else _IDLE_SECONDS, clock.now)
        self.writer.problems.update(problems)
        for stretch in stretches:
            self._add(stretch)
        if now - self._committed_at > _COMMIT_SECONDS:
            self._commit()
            self._committed_at = now

    @property
    def _is_full(self) -> bool:
        return self._records >= _MOST_RECORDS or self._bytes >= _MOST_BYTES

    def _position(self, place: PartitionId) -> int:
        """Another process may have stored more of a partition since this one last had it."""
        if place not in self._cursors:
            return -1
        self._cursors[place] = max(self._cursors[place], self.writer.layout.streams[place].position)
        return self._cursors[place]

    def _add(self, stretch: FetchedRecords) -> None:
        place, records, end, size = stretch
        cursor = self._cursors.get(place)
        # A partition that the survey has yet to see is read by the next session.
        if cursor is None or end <= cursor or place in self._held:
            return
        run, add = self._batch.run_of(self._stream_ids[place], place[0], cursor), self._batch.add
        try:
            for record in records:
                if record.offset > run.end:
                    self._skip(place, run, record.offset)
                if record.offset >= run.end:
                    add(run, record.offset, record)
            if end > run.end:
                self._skip(place, run, end)
        except DecoderUnavailableError as error:
            self.writer.problems[place[0]] = str(error)
            self._hold({place})
        self._cursors[place] = run.end
        self._records += len(records)
        self._bytes += size

    def _skip(self, place: PartitionId, run: PartitionBatch, offset: int) -> None:
        """Kafka gave no record up to this offset: markers or compaction took their place, or retention removed them."""
        if run.end >= 0 and (first := self._reader.bounds(place)[0]) > run.end:
            run.gaps.append((run.end, min(first, offset)))
        run.end = offset

    def _hold(self, places: set[PartitionId]) -> None:
        """Pause these partitions for a while. They stay ours, and go on from their cursors."""
        self._ordered.pause(places)
        self._held |= dict.fromkeys(places, time.monotonic() + _HOLD_SECONDS)

    def _commit(self) -> None:
        stored = {place: stream.position for place, stream in self.writer.layout.streams.items()}
        stored = {place: position for place, position in stored.items() if place in self._reader.assigned}
        if stored != self._committed:
            self._reader.commit(stored)
            self._committed = stored
