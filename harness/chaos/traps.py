"""Stops a process of the monitor at a chosen point, which a signal sent at a random time would rarely hit.

The run arms a trap by writing a file. The first process to reach that point renames the file, and signals itself.
"""

import os
import signal
import sys
import threading
from contextlib import suppress
from enum import StrEnum
from pathlib import Path

from harness.servers import Process

FOLDER_VARIABLE = "CHAOS_TRAPS"
SABOTAGE_VARIABLE = "CHAOS_SABOTAGE"


class Point(StrEnum):
    BEFORE_BATCH = "with a batch in hand"
    BEFORE_COMMIT = "inside the transaction"
    AFTER_COMMIT = "between commit and announcement"
    BEFORE_PRODUCE = "between 'sending' and the produce"
    AFTER_PRODUCE = "between the produce and its record"


class Traps:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(exist_ok=True)

    def rig(self, process: Process, sabotage: str | None = None) -> Process:
        """Make one of `Monitor`'s processes, not yet started, run under `rigged`."""
        process.command[:1] = [sys.executable, "-m", "harness.chaos.rigged"]
        process.env |= {FOLDER_VARIABLE: str(self._folder), SABOTAGE_VARIABLE: sabotage or ""}
        process.env["PYTHONPATH"] = str(Path(__file__).parents[2])
        return process

    def arm(self, point: Point, number: signal.Signals) -> None:
        for earlier in self._folder.glob(f"{point.name}.*"):
            earlier.unlink()
        draft = self._folder / f"draft-{point.name}"
        draft.write_text(number.name)
        draft.rename(self._folder / point.name)

    def caught(self, point: Point) -> int | None:
        """The id of the process that the trap has caught."""
        return next((int(file.suffix[1:]) for file in self._folder.glob(f"{point.name}.*")), None)

    def reach(self, point: Point) -> None:
        with suppress(FileNotFoundError):
            sprung = (self._folder / point.name).rename(self._folder / f"{point.name}.{os.getpid()}")
            # Sent to the process, the signal could let this thread run on for a moment.
            signal.pthread_kill(threading.get_ident(), signal.Signals[sprung.read_text()])
