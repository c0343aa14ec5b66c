"""What all the servers share: a port, a folder, and a life that a chaos run can interrupt."""

import shutil
import signal
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Self

from harness.servers.ports import free_port, is_listening
from harness.servers.process import Process


class Server(ABC):
    """Runs a server for the length of a `with` block, and then removes its data.

    Inside the block, `stop` or `kill` and then `start` keep the port and the data.
    """

    stop_signal = signal.SIGTERM
    folder: Path
    process: Process

    def __init__(self) -> None:
        self.port = free_port()

    @abstractmethod
    def _prepare(self) -> Process:
        """Write what the server needs into `folder`, and return its process, not yet started."""

    def _answers(self) -> bool:
        """Say whether the server is ready for clients."""
        return is_listening(self.port)

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix=f"saga-{type(self).__name__.lower()}-"))
        try:
            self.process = self._prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if hasattr(self, "process"):
            self.kill()  # The data goes too, so a slow, clean stop would gain nothing.
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def log(self) -> Path:
        return self.folder / "server.log"

    def start(self) -> None:
        self.process.start()
        self.process.wait_for(self._answers, f"an answer on port {self.port}")

    def stop(self) -> None:
        self.process.stop(self.stop_signal)

    def kill(self) -> None:
        self.process.kill()
