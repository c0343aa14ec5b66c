"""Signals the monitor's processes, and starts again those that end, as systemd or Kubernetes would."""

import re
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from harness.chaos.background import BackgroundLoop
from harness.servers import Process

_STORE_UNAVAILABLE = re.compile("names a store that cannot be opened|Error: the store failed")
# The log spans restarts, so only this many characters at its end are about the last exit.
_LOG_TAIL = 800


class Supervisor(BackgroundLoop):
    """Restarts any process that ends by itself. One that a fault killed is restarted when that fault ends."""

    def __init__(self, processes: Sequence[Process]) -> None:
        super().__init__()
        self.refused_starts = 0
        """How often a process ended because the store was unavailable as it started."""
        self.crashes: list[str] = []
        """Any other end that no fault caused."""
        self.peak_megabytes = {process.log.stem: 0.0 for process in processes}
        """The most memory that each process has had, over all its starts."""
        self._processes = processes
        self._lock = threading.Lock()

    def tick(self) -> None:
        with self._lock:
            for process in self._processes:
                if process.running:
                    name = process.log.stem
                    self.peak_megabytes[name] = max(self.peak_megabytes[name], process.peak_megabytes)
                    continue
                exit_code = process.wait()
                if exit_code != -signal.SIGKILL:
                    if exit_code > 0 and _STORE_UNAVAILABLE.search(process.output[-_LOG_TAIL:]):
                        self.refused_starts += 1
                    else:
                        self.crashes.append(f"a process ended by itself with {exit_code}: see {process.log.name}")
                    process.start()
        self.stopping.wait(0.5)

    def with_pid(self, pid: int) -> list[Process]:
        with self._lock:
            return [process for process in self._processes if process.pid == pid]

    @contextmanager
    def signalled(self, processes: Sequence[Process], signal_number: signal.Signals) -> Iterator[None]:
        """Keep the processes killed or frozen until the block ends."""
        self._signal(processes, signal_number)
        yield
        if signal_number == signal.SIGKILL:
            with self._lock:
                for process in processes:
                    process.kill()
                    process.start()
        else:
            self._signal(processes, signal.SIGCONT)

    def _signal(self, processes: Sequence[Process], signal_number: signal.Signals) -> None:
        with self._lock:
            for process in processes:
                if process.running:
                    process.signal(signal_number)
