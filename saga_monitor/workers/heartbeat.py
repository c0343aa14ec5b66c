"""Touches a file in the data folder for each loop that is turning, for a container's health check."""

import time
from contextlib import suppress

from django.conf import settings

_EVERY_SECONDS = 5
_last: dict[str, float] = {}


def beat(name: str) -> None:
    if time.monotonic() - _last.get(name, float("-inf")) > _EVERY_SECONDS:
        _last[name] = time.monotonic()
        with suppress(OSError):
            (folder := settings.MONITOR.data_dir / "heartbeats").mkdir(exist_ok=True)
            (folder / name).touch()
