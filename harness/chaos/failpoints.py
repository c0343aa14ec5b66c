"""Stops a process of the monitor at a chosen point, which a signal sent at a random time would rarely hit.

The run arms a failpoint by writing a file. The first process to reach that point renames the file, and signals itself.
"""

import os
import signal
import sys
import threading
from collections import Counter
from contextlib import suppress
from enum import StrEnum
from pathlib import Path

from harness.servers import Process

FOLDER_VARIABLE = "CHAOS_FAILPOINTS"
SABOTAGE_VARIABLE = "CHAOS_SABOTAGE"


class Failpoint(StrEnum):
    """Where a process can be stopped. Each value is a part of its faults' names."""

    BEFORE_BATCH = "with a batch in hand"
    BEFORE_COMMIT = "inside the transaction"
    AFTER_COMMIT = "between commit and announcement"
    BEFORE_PRODUCE = "between 'sending' and the produce"
    AFTER_PRODUCE = "between the produce and its record"
    REMATCHING = "as a rebuild matches records"
    REJUDGING = "as a rebuild judges sagas"


class Failpoints:
    """The failpoints that the run and the monitor's processes share through one folder."""

    def __init__(self, folder: Path) -> None:
        self.reached: Counter[Failpoint] = Counter()
        """How often the run has caught a process at each point."""
        self._folder = folder
        folder.mkdir(exist_ok=True)

    def instrument(self, process: Process, sabotage: str | None = None) -> Process:
        """Make one of `Monitor`'s processes, not yet started, run under `instrumented_monitor`."""
        process.command[:1] = [sys.executable, "-m", "harness.chaos.instrumented_monitor"]
        process.env |= {FOLDER_VARIABLE: str(self._folder), SABOTAGE_VARIABLE: sabotage or ""}
        process.env["PYTHONPATH"] = str(Path(__file__).parents[2])
        return process

    def arm(self, point: Failpoint, signal_number: signal.Signals) -> None:
        """Have the next process that reaches the point send itself this signal."""
        for earlier in self._folder.glob(f"{point.name}.*"):
            earlier.unlink()
        temporary = self._folder / f"draft-{point.name}"
        temporary.write_text(signal_number.name)
        temporary.rename(self._folder / point.name)

    def caught(self, point: Failpoint) -> int | None:
        """Return the id of the process that reached the point since it was armed, if one has."""
        return next((int(file.suffix[1:]) for file in self._folder.glob(f"{point.name}.*")), None)

    def reach(self, point: Failpoint) -> None:
        """Signal the calling process if the point is armed. The monitor's processes call this."""
        with suppress(FileNotFoundError):
            claimed = (self._folder / point.name).rename(self._folder / f"{point.name}.{os.getpid()}")
            # Sent to the process, the signal could let this thread run on for a moment.
            signal.pthread_kill(threading.get_ident(), signal.Signals[claimed.read_text()])
