"""Reads Kafka into batches: decode and match here, fold and store on the writer's thread."""

import logging
import threading
import time

from django.conf import settings

from saga_monitor.domain.record import DecoderUnavailableError, Place, Record
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.reader import End, Problem, Reader
from saga_monitor.services.definitions import group_id
from saga_monitor.services.tracking.batches import Batch, Run
from saga_monitor.store import clock
from saga_monitor.workers.batch_writer import BatchWriter, Layout
from saga_monitor.workers.heartbeat import beat

log = logging.getLogger(__name__)

_MOST_RECORDS = 5000
_MOST_BYTES = 8 << 20
# At a low rate, records gather for this long, so that a transaction is not spent on each.
_LINGER_SECONDS = 0.02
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
        self._held: dict[Place, float] = {}
        self._batch, self._records, self._bytes = Batch(layout.in_force), 0, 0
        self._handed_over = self._committed_at = 0.0
        self._committed: dict[Place, int] = {}
        since = settings.MONITOR.since
        since = clock.now() + since if since is not None and since < 0 else since
        self._reader = Reader(connection, group_id(), self._position, since, layout.kafka_ids)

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
        full = self._records >= _MOST_RECORDS or self._bytes >= _MOST_BYTES
        if full and (self._held or not self.writer.idle.wait(_PATIENCE_SECONDS)) and not self.writer.idle.is_set():
            if self._reader.assigned and not self._held:
                log.warning("The store is not keeping up: reading is paused until it does")
            self._hold(self._reader.assigned)
        now = time.monotonic()
        if self._batch.runs and self.writer.idle.is_set() and (full or now - self._handed_over > _LINGER_SECONDS):
            self.writer.hand_over(self._batch)
            self._batch, self._records, self._bytes = Batch(self.writer.layout.in_force), 0, 0
            self._handed_over = now
        if released := [place for place, until in self._held.items() if until < now]:
            self._reader.resume(released)
            self._held = {place: until for place, until in self._held.items() if until >= now}
        self._add(self._reader.read(_LINGER_SECONDS / 4 if self._batch.runs else _IDLE_SECONDS, clock.now))
        if now - self._committed_at > _COMMIT_SECONDS:
            self._commit()
            self._committed_at = now

    def _position(self, place: Place) -> int:
        """Another process may have stored more of a partition since this one last had it."""
        if place not in self._cursors:
            return -1
        self._cursors[place] = max(self._cursors[place], self.writer.layout.streams[place].position)
        return self._cursors[place]

    def _add(self, items: list[Record | End | Problem]) -> None:
        read, cursors, runs = self._batch.in_force.catalog.read, self._cursors, self._batch.runs
        for item in items:
            if isinstance(item, Problem):
                self.writer.problems[item.topic] = item.text
                continue
            place, offset = (item.topic, item.partition), item.offset
            cursor = cursors.get(place)
            # A partition that the survey has yet to see is read by the next session.
            if cursor is None or offset < cursor or place in self._held:
                continue
            if offset == cursor and isinstance(item, End):
                continue
            run = runs.get(self._stream_ids[place])
            if run is None:
                run = runs[self._stream_ids[place]] = Run(item.topic, cursor, cursor)
            if offset > cursor >= 0 and (first := self._reader.first_offset(place)) > cursor:
                run.gaps.append((cursor, min(first, offset)))
            if isinstance(item, Record):
                try:
                    run.readings.append((offset, read(item)))
                except DecoderUnavailableError as error:
                    self.writer.problems[item.topic] = str(error)
                    self._hold({place})
                else:
                    offset += 1
                    self._records += 1
                    self._bytes += len(item.value or b"")
            run.end = cursors[place] = offset

    def _hold(self, places: set[Place]) -> None:
        """Pause these partitions for a while. They stay ours, and go on from their cursors."""
        self._reader.pause(places)
        self._held |= dict.fromkeys(places, time.monotonic() + _HOLD_SECONDS)

    def _commit(self) -> None:
        stored = {place: stream.position for place, stream in self.writer.layout.streams.items()}
        stored = {place: position for place, position in stored.items() if place in self._reader.assigned}
        if stored != self._committed:
            self._reader.commit(stored)
            self._committed = stored
