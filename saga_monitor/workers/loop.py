"""A thread that repeats one step, and outlives every failure of it."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from django.db import Error as DatabaseError
from django.db import connection

from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.kafka.connection import KafkaUnavailableError
from saga_monitor.workers.heartbeat import beat

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_REPEAT_WARNING_SECONDS = 60


class OutageLogger:
    """Logs an outage when it begins, once a minute, and when it ends."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._warned: float | None = None

    def note(self, error: Exception) -> None:
        if self._warned is None or time.monotonic() - self._warned > _REPEAT_WARNING_SECONDS:
            expected = isinstance(error, DatabaseError | KafkaUnavailableError | DecoderUnavailableError)
            # PostgreSQL's further lines may quote a row, hidden fields included.
            cause = str(error).partition("\n")[0]
            log.warning("%s failed, and will try again: %s", self._name, cause, exc_info=None if expected else error)
            self._warned = time.monotonic()
        with suppress(DatabaseError):
            connection.close()

    def clear(self) -> None:
        if self._warned is not None:
            log.info("%s works again", self._name)
            self._warned = None


class Loop(threading.Thread):
    """A step that returns true has more to do, and is called again at once."""

    def __init__(self, name: str, step: Callable[[], object], pause_seconds: float, stop: threading.Event) -> None:
        super().__init__(name=name, daemon=True)
        self._step, self._pause_seconds, self._stopping = step, pause_seconds, stop

    def run(self) -> None:
        outages = OutageLogger(self.name)
        while not self._stopping.is_set():
            try:
                more = self._step()
            except Exception as error:
                outages.note(error)
                self._stopping.wait(_RETRY_SECONDS)
                continue
            outages.clear()
            beat(self.name)
            if not more:
                self._stopping.wait(self._pause_seconds)
        connection.close()
