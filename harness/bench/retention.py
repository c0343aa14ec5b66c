"""How fast retention removes what has ended."""

import time

from harness.bench.rig import scalar, store_of
from harness.bench.traffic import RECORDS_A_SAGA
from harness.monitor import Monitor
from harness.servers import wait_until

_SAGAS = 20_000
_STANDING = "SELECT sum(value) FROM monitor_tally WHERE name = 'standing'"


def removal_rate(monitor: Monitor) -> float:
    """Records a second, by one `work` process for which every ended saga is old."""
    with store_of(monitor) as store, monitor.process("work", env={"SAGA_MONITOR_RETENTION": "1s"}):

        def below(count: int) -> int:
            return wait_until(lambda: (now := scalar(store, _STANDING)) < count and now, "retention", timeout=900)

        first, began = below(scalar(store, _STANDING)), time.perf_counter()
        return (first - below(first - _SAGAS)) * RECORDS_A_SAGA / (time.perf_counter() - began)
