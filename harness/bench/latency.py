"""Measures the time from a record's produce call to its saga's arrival, under steady traffic."""

import gc
import json
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from confluent_kafka import OFFSET_END, Consumer, TopicPartition
from websockets.sync.client import connect

from harness.bench.environment import Environment
from harness.bench.load_generator import produce_on_schedule
from harness.bench.traffic import PARTITIONS, RECORDS_A_SAGA, Traffic
from harness.monitor import Monitor
from harness.servers import wait_until
from saga_monitor.domain.times import SECOND

RECORDS_A_SECOND = 2000
_WARM_UP_SECONDS = 3

Arrivals = dict[str, float]
"""When each saga was first heard of, in seconds from the epoch."""


def latencies(environment: Environment, traffic: Traffic, arrived: Arrivals, seconds: float) -> list[float]:
    """Produce steady traffic for `seconds`, and return each saga's latency in milliseconds.

    Only a saga's first record is timed, because its arrival cannot be mistaken for another's. A listener fills
    `arrived`.
    """
    spacing = round(SECOND * RECORDS_A_SAGA / RECORDS_A_SECOND)
    sagas = round((seconds + _WARM_UP_SECONDS) * SECOND / spacing)
    messages = list(traffic.messages(sagas, 0, spacing))
    # A garbage collection that walked these would pause the listener itself.
    gc.freeze()
    starts = {message.key.decode(): message.time / SECOND for message in reversed(messages)}
    began = produce_on_schedule(environment.kafka.address, messages)
    wait_until(lambda: all(saga_id in arrived for saga_id in starts), "every saga to arrive")
    # Latency counts from when a record was due, so that a delay of the producer counts too.
    return [(arrived[saga_id] - began - start) * 1000 for saga_id, start in starts.items() if start > _WARM_UP_SECONDS]


@contextmanager
def websocket_arrivals(monitor: Monitor, *, only_stuck: bool = False) -> Iterator[Arrivals]:
    """Note when each saga first arrives on the monitor's websocket, or first arrives as stuck."""
    arrived: Arrivals = {}
    headers = {"Authorization": monitor.api.headers["Authorization"]}
    with connect(f"ws://127.0.0.1:{monitor.port}/ws/live", additional_headers=headers, max_size=None) as socket:

        def listen() -> None:
            for frame in socket:
                now = time.time()
                for saga in json.loads(frame).get("sagas", ()):
                    if saga["stuck"] or not only_stuck:
                        arrived.setdefault(saga["id"], now)

        threading.Thread(target=listen, daemon=True).start()
        yield arrived


@contextmanager
def consumer_arrivals(environment: Environment, traffic: Traffic) -> Iterator[Arrivals]:
    """Note when each saga first arrives at a plain consumer, which shows what the producer and Kafka alone take."""
    arrived: Arrivals = {}
    stop = threading.Event()

    def listen() -> None:
        with closing(Consumer({"bootstrap.servers": environment.kafka.address, "group.id": "bare"})) as consumer:
            consumer.assign(
                [
                    TopicPartition(name, partition, OFFSET_END)
                    for name in traffic.topics
                    for partition in range(PARTITIONS)
                ]
            )
            while not stop.is_set():
                message = consumer.poll(0.1)
                if message is not None and (key := message.key()):
                    arrived.setdefault(key.decode(), time.time())

    thread = threading.Thread(target=listen)
    thread.start()
    try:
        yield arrived
    finally:
        stop.set()
        thread.join()
