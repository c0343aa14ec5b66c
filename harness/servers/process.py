"""A child process with a log file, which is stopped together with its own children."""

import atexit
import contextlib
import os
import re
import signal as signals
import subprocess
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

from harness.servers.waiting import wait_until

T = TypeVar("T")


class ProcessFailed(Exception):
    """A process ended, or took too long. The message holds the end of its log."""


class Process:
    """Runs a command in a process group of its own, with its output in `log`. A `with` block starts and stops it.

    The command gets this process's environment, less the monitor's own settings, and then `env`.
    """

    def __init__(
        self,
        command: Sequence[str | Path | int],
        *,
        log: Path,
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
        user: str | None = None,
    ) -> None:
        self.command = [str(part) for part in command]
        self.log = log
        inherited = {name: value for name, value in os.environ.items() if not _is_setting(name)}
        self.env = {**inherited, "PYTHONUNBUFFERED": "1", **(env or {})}
        self._cwd = cwd
        self._user = user
        self._child: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> Self:
        """Start it, or start it again after `stop` or `kill`. The log goes on."""
        if self.running:
            raise RuntimeError(f"{self.command[0]} is running already")
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                self.command,
                env=self.env,
                cwd=self._cwd,
                user=self._user,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        atexit.register(self.kill)
        return self

    @property
    def pid(self) -> int:
        if self._child is None:
            raise RuntimeError(f"{self.command[0]} is not started")
        return self._child.pid

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def peak_megabytes(self) -> float:
        """The largest resident size that it has had so far. Zero once it has ended, and where there is no `/proc`."""
        try:
            status = Path(f"/proc/{self.pid}/status").read_text()
        except OSError:
            return 0
        peak = re.search(r"VmHWM:\s+(\d+) kB", status)
        return int(peak[1]) / 1024 if peak else 0

    @property
    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait_for(self, condition: Callable[[], T | None], what: str, *, timeout: float = 180) -> T:
        """Wait as `wait_until` does, but raise `ProcessFailed` at once if the process ends."""

        def holds_while_running() -> T | None:
            was_running = self.running
            value = condition()
            if not value and not was_running:
                raise self._failure(f"ended before {what}")
            return value

        try:
            return wait_until(holds_while_running, what, timeout=timeout)
        except TimeoutError as error:
            raise self._failure(str(error)) from None

    def wait_for_http(self, url: str, *, status: int = 200, timeout: float = 180) -> None:
        self.wait_for(lambda: _status_of(url) == status, f"{status} from {url}", timeout=timeout)

    def wait_for_output(self, text: str, *, timeout: float = 180) -> None:
        self.wait_for(lambda: text in self.output, f"{text!r} in its log", timeout=timeout)

    def wait(self, timeout: float = 180) -> int:
        """Wait until it ends by itself, and return its exit code."""
        if self._child is None:
            raise RuntimeError(f"{self.command[0]} is not started")
        try:
            return self._child.wait(timeout)
        except subprocess.TimeoutExpired:
            raise self._failure(f"did not end within {timeout:g} s") from None

    def run(self, timeout: float = 180) -> str:
        """Run it to its end, which must be a success, and return its log."""
        with self:
            if code := self.wait(timeout):
                raise self._failure(f"exited with {code}")
        return self.output

    def signal(self, number: signals.Signals) -> None:
        os.kill(self.pid, number)

    def stop(self, number: signals.Signals = signals.SIGTERM, *, grace: float = 30) -> int | None:
        """Ask it to end, kill what is left after `grace`, and return its exit code."""
        if self._child is not None and self.running:
            self._child.send_signal(number)
            self._child.send_signal(signals.SIGCONT)  # A frozen process handles no signal.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(grace)
        return self.kill()

    def kill(self) -> int | None:
        """End it and its children as a crash would."""
        child, self._child = self._child, None
        if child is None:
            return None
        atexit.unregister(self.kill)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signals.SIGKILL)
        return child.wait()

    def _failure(self, cause: str) -> ProcessFailed:
        return ProcessFailed(f"{' '.join(self.command)}: {cause}\n{self.output[-6000:]}")


def _is_setting(name: str) -> bool:
    return name.startswith("SAGA_MONITOR_") or name == "DJANGO_SETTINGS_MODULE"


def _status_of(url: str) -> int | None:
    try:
        with urllib.request.urlopen(url, timeout=10) as response:
            return int(response.status)
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None
