"""Repeats one step on a thread of its own, whatever errors the step raises."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from django.db import Error as DatabaseError
from django.db import connection

from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.domain.times import MINUTE, SECOND, Micros, describe_span
from saga_monitor.kafka.connection import KafkaUnavailableError
from saga_monitor.store import clock, trouble_rows
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.sessions import release_connection
from saga_monitor.store.transactions import error_class
from saga_monitor.store.trouble_rows import TroubleRow
from saga_monitor.workers.heartbeat import beat, note_failing

log = logging.getLogger(__name__)

# The pause after a step that failed, so that an outage is not met with a busy loop.
_RETRY_SECONDS = 1.0
_REPEAT_WARNING_SECONDS = 60
# The loops are about as many as the pool's connections, and the pages need some too. So a loop that pauses this long
# gives its own back meanwhile. A quicker one keeps it, so that busy pages cannot hold up an alert or a send.
_LONG_PAUSE_SECONDS = 1
# A loop keeps failing once it has failed this often, with no success between and no long gap.
_FAILURES_TO_REPORT = 3
_LONGEST_GAP = 15 * MINUTE
_REPORT_INTERVAL = 5 * SECOND
# A report outlasts the next attempt by this much, and so lapses soon after its process has gone.
_REPORT_MARGIN = 3 * _REPORT_INTERVAL


class OutageLogger:
    """Logs an outage when it begins, once a minute, and when it ends.

    While it lasts, the heartbeat stops and the store is told, for `/readyz`.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._warned_at: float | None = None
        self._failures = 0
        self._first_failed_at: Micros = 0
        self._failed_at: Micros = 0
        self._reported_at: Micros = 0

    def log_failure(self, error: Exception) -> None:
        """Log the error, unless one was logged within the last minute, and close this thread's database connection.

        The connection may be broken, and the next query opens a new one. Only an unexpected error gets a traceback.
        """
        if self._warned_at is None or time.monotonic() - self._warned_at > _REPEAT_WARNING_SECONDS:
            expected = isinstance(error, DatabaseError | KafkaUnavailableError | DecoderUnavailableError)
            # PostgreSQL's further lines may quote a row, hidden fields included.
            cause = str(error).partition("\n")[0]
            log.warning("%s failed, and will try again: %s", self._name, cause, exc_info=None if expected else error)
            self._warned_at = time.monotonic()
        with suppress(DatabaseError):
            connection.close()
        self._count_failure(error)

    def log_recovery(self) -> None:
        """Log the end of the outage, if there was one."""
        if self._warned_at is not None:
            log.info("%s works again", self._name)
            self._warned_at = None
        self._failures = 0
        if self._reported_at:
            self._reported_at = 0
            note_failing(self._name, 0)
            with suppress(DatabaseError):
                trouble_rows.withdraw(TroubleKind.FAILING_LOOP, self._name)

    def _count_failure(self, error: Exception) -> None:
        now = clock.now()
        gap, self._failed_at = now - self._failed_at, now
        if not self._failures or gap > _LONGEST_GAP:
            self._failures, self._first_failed_at = 0, now
        self._failures += 1
        if self._failures < _FAILURES_TO_REPORT or now - self._reported_at < _REPORT_INTERVAL:
            return
        self._reported_at = now
        stands_for = min(2 * gap, _LONGEST_GAP) + _REPORT_MARGIN
        note_failing(self._name, stands_for / SECOND)
        quotes_no_record = isinstance(error, KafkaUnavailableError | DecoderUnavailableError)
        cause = str(error).rstrip(".") if quotes_no_record else error_class(error)
        text = (
            f"The loop '{self._name}' has failed {self._failures:,} times in "
            f"{describe_span(now - self._first_failed_at)}: {cause}. Its process's log says more."
        )
        # If the store is away, `/readyz` says that by itself.
        with suppress(DatabaseError):
            trouble_rows.report(TroubleRow(TroubleKind.FAILING_LOOP, self._name, text), now + stands_for)
        with suppress(DatabaseError):
            connection.close()


class Loop(threading.Thread):
    """Calls a step until `stop` is set, with a pause between calls.

    A step that returns true has more to do, and is called again at once.
    """

    def __init__(self, name: str, step: Callable[[], object], pause_seconds: float, stop: threading.Event) -> None:
        super().__init__(name=name, daemon=True)
        self._step = step
        self._pause_seconds = pause_seconds
        self._stopping = stop

    @property
    def keeps_connection(self) -> bool:
        return self._pause_seconds < _LONG_PAUSE_SECONDS

    def run(self) -> None:
        outages = OutageLogger(self.name)
        while not self._stopping.is_set():
            try:
                more = self._step()
                if not more and not self.keeps_connection:
                    release_connection()
            except Exception as error:
                outages.log_failure(error)
                self._stopping.wait(_RETRY_SECONDS)
                continue
            outages.log_recovery()
            beat(self.name)
            if not more:
                self._stopping.wait(self._pause_seconds)
        connection.close()
