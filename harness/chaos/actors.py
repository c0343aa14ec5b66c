"""A thread of the run's own, whose failure must fail the run."""

import logging
import threading
from abc import ABC, abstractmethod
from typing import Self

QUIET = logging.Logger("unheard", logging.CRITICAL + 1)
"""For clients that would report each failed connection."""


class Actor(ABC):
    """A context manager, inside which `turn` is called over and over."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)

    @abstractmethod
    def turn(self) -> None: ...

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
                self.turn()
        except Exception as error:
            self._error = error
