"""What runs beside a Celery worker: a relay for each of its services, their chores, and the outbox."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from threading import Event, Thread

from sqlalchemy import Engine

from participants.chassis import kafka, outbox
from participants.chassis.inbox import Inbox
from participants.chassis.relay import Relay

_logger = logging.getLogger("participants")

_STOP_PATIENCE = 5


class Loops:
    def __init__(self, engine: Engine, address: str, inboxes: Sequence[Inbox]) -> None:
        self._stopping = Event()
        self._threads: list[Thread] = []
        self._work: list[Callable[[], None]] = []  # Holds the Kafka clients for as long as the process lives.
        names = [inbox.service.name for inbox in inboxes]
        self._add("outbox", partial(outbox.send, engine, kafka.producer(address), names), pause=0.1)
        for inbox in inboxes:
            service = inbox.service
            self._add(f"{service.name}-relay", Relay(engine, address, inbox, self._stopping).run, pause=1)
            if service.chore:
                self._add(f"{service.name}-chore", partial(service.chore, engine), pause=1)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """A loop that waits on a server that is gone is left behind: all that it held is stored."""
        self._stopping.set()
        deadline = time.monotonic() + _STOP_PATIENCE
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _add(self, name: str, work: Callable[[], None], pause: float) -> None:
        def repeat() -> None:
            while not self._stopping.is_set():
                try:
                    work()
                except Exception as error:
                    _logger.warning("%s failed, and will try again: %r", name, error)
                    self._stopping.wait(1)
                self._stopping.wait(pause)

        self._work.append(work)
        self._threads.append(Thread(target=repeat, name=name, daemon=True))
