"""Reads the wall clock in one place, so that tests can move it."""

import time

from saga_monitor.domain.times import Micros


def now() -> Micros:
    return time.time_ns() // 1_000
