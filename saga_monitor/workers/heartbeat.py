"""Touches `HEARTBEAT_FILE` for as long as all of this process's loops are running, for a container's health check."""

import logging
import time

from django.conf import settings

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 5
_last_beats: dict[str, float] = {}
_failing_until: dict[str, float] = {}
_touched_at = float("-inf")


def note_failing(loop_name: str, seconds: float) -> None:
    """Keep the file from being touched for this long, since a loop keeps failing. Zero says that it works again."""
    _failing_until[loop_name] = time.monotonic() + seconds


def beat(loop_name: str) -> None:
    """Note that a loop has finished a round. The file is touched only if every loop has done so since the last time."""
    global _touched_at
    path = settings.MONITOR.heartbeat_file
    if path is None:
        return
    now = _last_beats[loop_name] = time.monotonic()
    if now - _touched_at < _INTERVAL_SECONDS:
        return
    # Copied, since another thread may add its loop meanwhile.
    is_failing = any(until > now for until in _failing_until.copy().values())
    if not is_failing and min(_last_beats.copy().values()) > _touched_at:
        _touched_at = now
        try:
            path.touch()
        except OSError as error:
            log.warning("SAGA_MONITOR_HEARTBEAT_FILE cannot be written: %s", error.strerror)
