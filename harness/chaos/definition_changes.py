"""Applies one new version of the definitions after another, each of which changes the stored sagas."""

import shutil
from pathlib import Path
from typing import Any

import yaml

from harness.chaos.scenarios import DEFINITIONS
from harness.monitor import Monitor
from harness.servers import wait_until

# These are the steps that are retried and re-sent, so the guards must hold across their renaming.
_RENAMED_STEPS = ("charge", "pay")
_TIMEOUT_SECONDS = 180


class DefinitionChanges:
    """Version N calls two steps `charge-N` and `pay-N`, and matches the notes of the first N editions."""

    def __init__(self, monitor: Monitor) -> None:
        self.version = 1
        """The one in force."""
        self.folder = DEFINITIONS
        """Its files."""
        self._monitor = monitor

    def apply_next(self) -> None:
        """Put the next version in force, and leave its rebuild to `work`. It is repeated while the store is away."""
        version = self.version + 1
        folder = self._monitor.folder / f"definitions-{version}"
        shutil.copytree(DEFINITIONS, folder)
        for file in folder.iterdir():
            _rewrite(file, version)
        apply = self._monitor.process("apply", "--definitions", folder, "--no-wait")
        wait_until(lambda: apply.start().wait() == 0, f"`apply` to succeed: see {apply.log}", timeout=_TIMEOUT_SECONDS)
        self.version = version
        self.folder = folder


def _rewrite(file: Path, version: int) -> None:
    definition: dict[str, Any] = yaml.safe_load(file.read_text())
    for step in definition["steps"]:
        if (name := step["name"]) in _RENAMED_STEPS:
            step["name"] = f"{name}-{version}"
            step["renamed_from"] = name if version == 2 else f"{name}-{version - 1}"
    if notes := definition.get("also"):
        notes["where"]["edition"] = list(range(1, version + 1))
    file.write_text(yaml.safe_dump(definition))
