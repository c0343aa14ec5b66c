"""Runs `saga-monitor demo` in a process of its own, and starts its incidents."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.monitor import Monitor


@dataclass(frozen=True)
class DemoRun:
    url: str
    sign_in_link: str
    database_url: str

    def start_incident(self, name: str) -> list[str]:
        """The ids of the sagas that run into it."""
        return self._participants("incident", "start", name).split()

    def _participants(self, *arguments: str) -> str:
        command = [sys.executable, "-m", "participants", *arguments]
        env = {"PARTICIPANTS_DATABASE_URL": self.database_url}
        return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


@contextmanager
def running_demo(folder: Path, rate: float) -> Iterator[DemoRun]:
    monitor = Monitor(folder)
    with monitor.process("demo", "--port", monitor.port, "--rate", str(rate), "--seed", 1) as process:
        process.wait_for_http(f"{monitor.url}/readyz")
        (database_url,) = re.findall(r"PARTICIPANTS_DATABASE_URL=(\S+)", process.output)
        yield DemoRun(monitor.url, monitor.sign_in_link, database_url)
