"""Measures how fast retention removes the sagas that have ended."""

import time

from harness.bench.environment import scalar, store_of, wait_until_below
from harness.bench.traffic import RECORDS_A_SAGA
from harness.monitor import Monitor

_SAGAS_TO_REMOVE = 20_000
_TIMEOUT_SECONDS = 900
_SAGA_COUNT = "SELECT sum(value) FROM monitor_tally WHERE name = 'standing'"


def removal_rate(monitor: Monitor) -> float:
    """Return the records a second that one `work` process removes when every ended saga has expired."""
    with store_of(monitor) as store, monitor.process("work", env={"SAGA_MONITOR_RETENTION": "1s"}):
        # The clock starts once removal has begun, so that the process's start-up does not count.
        first = wait_until_below(store, _SAGA_COUNT, scalar(store, _SAGA_COUNT), "retention", timeout=_TIMEOUT_SECONDS)
        began = time.perf_counter()
        last = wait_until_below(store, _SAGA_COUNT, first - _SAGAS_TO_REMOVE, "retention", timeout=_TIMEOUT_SECONDS)
        return (first - last) * RECORDS_A_SAGA / (time.perf_counter() - began)
