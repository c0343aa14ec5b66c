"""Runs the services' prefork workers, and kills them."""

import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from socket import gethostname

from harness.servers import Process, wait_until
from participants import prefork
from participants.system import System


class Workers:
    """The running workers, with a list of what has been killed."""

    def __init__(self, system: System, processes: dict[str, Process], random: Random) -> None:
        self._system = system
        self._processes = processes
        self._random = random
        self._turns = random.sample(list(processes), len(processes))
        self.killed: list[str] = []

    def kill_next(self) -> None:
        """Kill a whole worker and a single child by turns, so that six kills give each worker both."""
        name = self._turns[len(self.killed) % len(self._turns)]
        if len(self.killed) % 2:
            os.kill(self._random.choice(self._children(name)), signal.SIGKILL)
            self.killed.append(f"a child of {name}")
        else:
            self._processes[name].kill()
            self._processes[name].start()
            self.killed.append(name)

    def _children(self, name: str) -> list[int]:
        node = f"{name}@{gethostname()}"
        inspect = self._system.tasks.app.control.inspect([node], timeout=5)
        return list(wait_until(inspect.stats, f"an answer from {name}")[node]["pool"]["processes"])


@contextmanager
def running(system: System, folder: Path, random: Random) -> Iterator[Workers]:
    """Start the workers, wait until they are ready, and stop them after the block."""
    env = system.settings.as_environment()
    with ExitStack() as stack:
        processes = {
            name: stack.enter_context(Process(prefork.command(name, services), log=folder / f"{name}.log", env=env))
            for name, services in prefork.WORKERS.items()
        }
        for process in processes.values():
            process.wait_for_output("ready.")
        yield Workers(system, processes, random)
