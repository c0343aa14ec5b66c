"""The time from a record's produce call to its saga's arrival, under steady traffic."""

import gc
import json
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from confluent_kafka import OFFSET_END, Consumer, TopicPartition
from websockets.sync.client import connect

from harness.bench.rig import Rig
from harness.bench.steady_load import play
from harness.bench.traffic import PARTITIONS, RECORDS_A_SAGA, Traffic
from harness.monitor import Monitor
from harness.servers import wait_until
from saga_monitor.domain.times import SECOND

RECORDS_A_SECOND = 2000
_WARM_UP_SECONDS = 3

Arrivals = dict[str, float]
"""When each saga was first heard of, in seconds from the epoch."""


def latencies(rig: Rig, traffic: Traffic, arrived: Arrivals, seconds: float) -> list[float]:
    """In milliseconds, for the first record of each saga: its arrival cannot be mistaken for another's."""
    spacing = round(SECOND * RECORDS_A_SAGA / RECORDS_A_SECOND)
    messages = list(traffic.messages(round((seconds + _WARM_UP_SECONDS) * SECOND / spacing), 0, spacing))
    # A collection that walked these would pause the listener itself.
    gc.freeze()
    starts = {message.key.decode(): message.time / SECOND for message in reversed(messages)}
    began = play(rig.kafka.address, messages)
    wait_until(lambda: all(saga_id in arrived for saga_id in starts), "every saga to arrive")
    # From when a record was due, so that a delay of the producer counts too.
    return [(arrived[saga_id] - began - at) * 1000 for saga_id, at in starts.items() if at > _WARM_UP_SECONDS]


@contextmanager
def on_the_socket(monitor: Monitor) -> Iterator[Arrivals]:
    arrived: Arrivals = {}
    headers = {"Authorization": monitor.api.headers["Authorization"]}
    with connect(f"ws://127.0.0.1:{monitor.port}/ws/live", additional_headers=headers, max_size=None) as socket:

        def listen() -> None:
            for frame in socket:
                now = time.time()
                for saga in json.loads(frame).get("sagas", ()):
                    arrived.setdefault(saga["id"], now)

        threading.Thread(target=listen, daemon=True).start()
        yield arrived


@contextmanager
def at_a_bare_consumer(rig: Rig, traffic: Traffic) -> Iterator[Arrivals]:
    """What the producer and Kafka take by themselves."""
    arrived: Arrivals = {}
    leave = threading.Event()

    def listen() -> None:
        with closing(Consumer({"bootstrap.servers": rig.kafka.address, "group.id": "bare"})) as consumer:
            consumer.assign([TopicPartition(name, n, OFFSET_END) for name in traffic.topics for n in range(PARTITIONS)])
            while not leave.is_set():
                if (message := consumer.poll(0.1)) is not None and (key := message.key()):
                    arrived.setdefault(key.decode(), time.time())

    thread = threading.Thread(target=listen)
    thread.start()
    try:
        yield arrived
    finally:
        leave.set()
        thread.join()
