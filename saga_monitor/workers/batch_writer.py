"""Stores batches on a thread of its own, so that a slow database never keeps the consumer from polling."""

import logging
import queue
import threading
import time
from dataclasses import dataclass

from django.db import connection

from saga_monitor.domain.record import PartitionId
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.batch_write import PositionLostError, store_batch
from saga_monitor.store import topic_rows
from saga_monitor.store.models import Topic
from saga_monitor.store.streams import StreamRow, current_streams
from saga_monitor.workers.loop import OutageLogger

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.4
_RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class Layout:
    """The partitions to read, with positions that the store has reached or passed."""

    definitions: ActiveDefinitions
    streams: dict[PartitionId, StreamRow]
    kafka_ids: dict[str, str]
    """The topics that those positions belong to."""

    @classmethod
    def read(cls) -> "Layout":
        definitions = active_definitions()
        topics = [topic for topic in topic_rows.read(definitions.catalog.topics) if topic.partitions]
        return cls(definitions, current_streams(topics), {topic.name: topic.kafka_id for topic in topics})

    @property
    def stream_ids(self) -> set[int]:
        return {stream.pk for stream in self.streams.values()}


class BatchWriter(threading.Thread):
    def __init__(self, layout: Layout) -> None:
        super().__init__(name="store", daemon=True)
        self.layout = layout
        self.outdated = False
        """The partitions have changed, or the store lost a position: begin again with a new reader."""
        self.idle = threading.Event()
        self.idle.set()
        self.problems: dict[str | None, str] = {}
        """Why a topic, or under None every topic, cannot be read. They are passed on to the store."""
        self._batches: queue.SimpleQueue[Batch | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._outages = OutageLogger("Storing records")

    def hand_over(self, batch: Batch) -> None:
        """Only while `idle`."""
        self.idle.clear()
        self._batches.put(batch)

    def close(self) -> None:
        """What is not stored by now is read again."""
        self._closing.set()
        self._batches.put(None)
        self.join()

    def run(self) -> None:
        batch, looked = None, time.monotonic()
        while not self._closing.is_set() and not self.outdated:
            try:
                batch = batch or self._next()
                if batch:
                    store_batch(batch)
                    batch = None
                    self.idle.set()
                if time.monotonic() - looked > _LOOK_SECONDS:
                    self._look()
                    looked = time.monotonic()
                    self._outages.clear()
            except PositionLostError as error:
                log.warning("Reading again from the store's positions: %s", error)
                self.outdated = True
            except Exception as error:
                self._outages.note(error)
                self._closing.wait(_RETRY_SECONDS)
        connection.close()

    def _next(self) -> Batch | None:
        try:
            return self._batches.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            return None

    def _look(self) -> None:
        layout = Layout.read()
        self.outdated = layout.stream_ids != self.layout.stream_ids or any(
            stream.position < self.layout.streams[place].position for place, stream in layout.streams.items()
        )
        if not self.outdated:
            self.layout = layout
        problems, self.problems = self.problems, {}
        for topic, text in problems.items():
            for name in [topic] if topic else layout.definitions.catalog.topics:
                if Topic.objects.filter(name=name).exclude(read_problem=text).update(read_problem=text):
                    log.warning("Cannot read %s: %s", name, text)
