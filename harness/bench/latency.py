"""The time from a record's produce call to its saga's arrival on `/ws/live`, under steady traffic."""

import gc
import json
import threading
import time

from websockets.sync.client import connect

from harness.bench.rig import Rig
from harness.bench.traffic import Message, Traffic
from harness.monitor import Monitor
from harness.servers import wait_until
from saga_monitor.domain.times import SECOND
from saga_monitor.store import clock

RECORDS_A_SECOND = 2000
_RECORDS_A_SAGA = 7.6
_WARM_UP_SECONDS = 3
_TICK_SECONDS = 0.005


def latencies(rig: Rig, monitor: Monitor, traffic: Traffic, seconds: float) -> list[float]:
    """In milliseconds, for the first record of each saga: its arrival cannot be mistaken for another's."""
    spacing = round(SECOND * _RECORDS_A_SAGA / RECORDS_A_SECOND)
    messages = list(traffic.messages(round((seconds + _WARM_UP_SECONDS) * SECOND / spacing), 0, spacing))
    # A collection that walked these would pause the clock-keeper itself.
    gc.freeze()
    sent: dict[str, float] = {}
    arrived: dict[str, float] = {}
    headers = {"Authorization": monitor.api.headers["Authorization"]}
    with connect(f"ws://127.0.0.1:{monitor.port}/ws/live", additional_headers=headers, max_size=None) as socket:

        def listen() -> None:
            for frame in socket:
                now = time.perf_counter()
                for saga in json.loads(frame).get("sagas", ()):
                    arrived.setdefault(saga["id"], now)

        threading.Thread(target=listen, daemon=True).start()
        began = _play(rig, messages, sent)
        wait_until(lambda: all(saga_id in arrived for saga_id in sent), "every saga on the socket")
    return [(arrived[saga_id] - at) * 1000 for saga_id, at in sent.items() if at > began + _WARM_UP_SECONDS]


def _play(rig: Rig, messages: list[Message], sent: dict[str, float]) -> float:
    began, first_time = time.perf_counter(), clock.now()
    for message in messages:
        if (early := began + message.time / SECOND - time.perf_counter()) > 0:
            rig.producer.poll(0)
            time.sleep(max(early, _TICK_SECONDS))
        sent.setdefault(message.key.decode(), time.perf_counter())
        rig.send(message._replace(time=first_time + message.time))
    rig.producer.flush(60)
    return began
