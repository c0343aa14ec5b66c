"""Signals the monitor's processes, and starts again those that end, as systemd or Kubernetes would."""

import re
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from harness.chaos.actors import Actor
from harness.servers import Process

_STORE_AWAY = re.compile("names a store that cannot be opened|Error: the store failed")


class Supervisor(Actor):
    def __init__(self, processes: Sequence[Process]) -> None:
        super().__init__()
        self.refused_starts = 0
        """How often a process ended because the store was away as it started."""
        self.crashes: list[str] = []
        """Any other end that no fault caused."""
        self._processes = processes
        self._lock = threading.Lock()

    def turn(self) -> None:
        with self._lock:
            for process in self._processes:
                if not process.running and (code := process.wait()) != -signal.SIGKILL:
                    if code > 0 and _STORE_AWAY.search(process.output[-800:]):
                        self.refused_starts += 1
                    else:
                        self.crashes.append(f"a process ended by itself with {code}: see {process.log.name}")
                    process.start()
        self.stopping.wait(0.5)

    def with_id(self, pid: int) -> list[Process]:
        with self._lock:
            return [process for process in self._processes if process.pid == pid]

    @contextmanager
    def signalled(self, processes: Sequence[Process], number: signal.Signals) -> Iterator[None]:
        """They stay killed or frozen until the block ends."""
        self._signal(processes, number)
        yield
        if number == signal.SIGKILL:
            with self._lock:
                for process in processes:
                    process.kill()
                    process.start()
        else:
            self._signal(processes, signal.SIGCONT)

    def _signal(self, processes: Sequence[Process], number: signal.Signals) -> None:
        with self._lock:
            for process in processes:
                if process.running:
                    process.signal(number)
