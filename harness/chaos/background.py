"""Runs a loop in a background thread whose failure fails the run."""

import logging
import threading
from abc import ABC, abstractmethod
from typing import Self

SILENT_LOGGER = logging.Logger("unheard", logging.CRITICAL + 1)
"""A logger that drops everything, for clients that would report each failed connection."""


class BackgroundLoop(ABC):
    """A context manager that calls `tick` over and over in a thread, and on exit raises what that raised."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)

    @abstractmethod
    def tick(self) -> None:
        """Do one short piece of work. To pause, wait on `stopping`."""

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        self._thread.join()
        if self._error:
            raise self._error

    def _run(self) -> None:
        try:
            while not self.stopping.is_set():
                self.tick()
        except Exception as error:
            self._error = error
