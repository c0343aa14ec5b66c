"""Touches `HEARTBEAT_FILE` for as long as all of this process's loops turn, for a container's health check."""

import logging
import time

from django.conf import settings

log = logging.getLogger(__name__)

_EVERY_SECONDS = 5
_last_round: dict[str, float] = {}
_touched = float("-inf")


def beat(name: str) -> None:
    global _touched
    if (path := settings.MONITOR.heartbeat_file) is None:
        return
    now = _last_round[name] = time.monotonic()
    if now - _touched >= _EVERY_SECONDS and min(_last_round.copy().values()) > _touched:
        _touched = now
        try:
            path.touch()
        except OSError as error:
            log.warning("SAGA_MONITOR_HEARTBEAT_FILE cannot be written: %s", error.strerror)
