"""Measures a monitor on a wide cluster: what it costs while idle, and how soon it flags stuck sagas under traffic."""

import json
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from harness.bench.environment import Environment, percentile
from harness.bench.latency import websocket_arrivals
from harness.bench.load_generator import produce_on_schedule
from harness.bench.report import Report
from harness.bench.traffic import Message
from harness.monitor import Monitor
from harness.servers import Kafka, Process, wait_until
from saga_monitor.domain.times import SECOND

_RECORDS_A_SECOND = 300
_TIMEOUT_SECONDS = 3
# One saga in this many gets no reply.
_STUCK_EVERY = 10
# The consumer takes some seconds to start thousands of partitions.
_SETTLING_SECONDS = 15
_IDLE_SECONDS = 20
_TRAFFIC_SECONDS = 20


class Shape(NamedTuple):
    """Says how many saga types, topics and partitions a cluster has."""

    types: int
    topics: int
    partitions_a_topic: int

    def __str__(self) -> str:
        return f"{self.types} types on {self.topics * self.partitions_a_topic:,} partitions"

    def topics_of(self, saga_type: int) -> list[str]:
        """Return a type's three or four topics. The first has its commands, and the second their replies."""
        return [f"wide.{number}" for number in range(saga_type, self.topics, self.types)]


NARROW = Shape(types=3, topics=10, partitions_a_topic=3)
WIDE = Shape(types=60, topics=200, partitions_a_topic=18)


def measure_wide_cluster(environment: Environment, report: Report) -> None:
    """Measure `up` on a narrow cluster and on a wide one. Each has a broker of its own."""
    for shape in (NARROW, WIDE):
        folder = environment.folder / f"wide-{shape.types}"
        with Kafka(quick_start=False) as kafka:
            kafka.create_topics(*(f"wide.{each}" for each in range(shape.topics)), partitions=shape.partitions_a_topic)
            with Monitor(folder, KAFKA=kafka.address, DEFINITIONS=write_definitions(folder, shape)) as monitor:
                process = monitor.start("up")
                monitor.wait_until_ready()
                time.sleep(_SETTLING_SECONDS)
                cores, bytes_a_second = idle_cost(process)
                delay = percentile(flag_delays(monitor, kafka.address, shape), 0.99)
        report.at_most(f"Idle `up`, {shape}", cores, 0.15, "{:.2f} cores")
        report.note(f"Idle `up`, {shape}, on the network", f"{bytes_a_second / 1000:,.0f} kB/s")
        report.at_most(f"Deadline to stuck flag at {_RECORDS_A_SECOND} records/s, {shape}, p99", delay, 2, "{:.1f} s")


def write_definitions(folder: Path, shape: Shape) -> Path:
    definitions = folder / "definitions"
    definitions.mkdir(parents=True)
    for number in range(shape.types):
        started, completed, *failed = shape.topics_of(number)
        step = {"name": "work", "started": started, "completed": completed, "failed": failed}
        definition = {"version": 1, "saga": f"type-{number}", "id": "id", "timeout": f"{_TIMEOUT_SECONDS}s"}
        (definitions / f"{number}.yaml").write_text(json.dumps({**definition, "steps": [step]}))
    return definitions


def idle_cost(process: Process, seconds: float = _IDLE_SECONDS) -> tuple[float, float]:
    """Return the cores that a process uses, and the bytes a second that its TCP connections send and receive."""
    began, cpu_before, bytes_before = time.monotonic(), _cpu_seconds(process), _network_bytes(process)
    time.sleep(seconds)
    cpu, traffic = _cpu_seconds(process) - cpu_before, _network_bytes(process) - bytes_before
    elapsed = time.monotonic() - began
    return cpu / elapsed, traffic / elapsed


def _cpu_seconds(process: Process) -> float:
    user, system = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _network_bytes(process: Process) -> int:
    """Add up the counters of the process's open connections, as `ss` gives them."""
    log = process.log.with_name(f"sockets-{time.monotonic_ns()}.log")
    listing = Process(["ss", "--tcp", "--info", "--processes", "--numeric", "--oneline"], log=log).run()
    own = "\n".join(line for line in listing.splitlines() if f"pid={process.pid}," in line)
    return sum(map(int, re.findall(r"bytes_(?:sent|received):(\d+)", own)))


def flag_delays(monitor: Monitor, address: str, shape: Shape, seconds: float = _TRAFFIC_SECONDS) -> list[float]:
    """Produce steady traffic, and return the seconds from each stuck saga's deadline to its flag on the websocket."""
    messages = list(_messages(shape, seconds))
    starts = {message.key.decode(): message.time / SECOND for message in messages if b"stuck" in message.key}
    with websocket_arrivals(monitor, only_stuck=True) as flagged:
        began = produce_on_schedule(address, messages)
        wait_until(lambda: flagged.keys() >= starts.keys(), "every stuck saga's flag")
    return [flagged[saga_id] - began - start - _TIMEOUT_SECONDS for saga_id, start in starts.items()]


def _messages(shape: Shape, seconds: float) -> Iterator[Message]:
    """Yield sagas of every type in turn, spread over the partitions. A reply follows its command at once."""
    run = time.time_ns()
    records = sagas = 0
    while records < seconds * _RECORDS_A_SECOND:
        is_stuck = sagas // shape.types % _STUCK_EVERY == sagas % _STUCK_EVERY
        saga_id = f"{'stuck' if is_stuck else 'healthy'}-{run}-{sagas}"
        key, value = saga_id.encode(), json.dumps({"id": saga_id}).encode()
        for topic in shape.topics_of(sagas % shape.types)[: 1 if is_stuck else 2]:
            partition = zlib.crc32(key) % shape.partitions_a_topic
            yield Message(records * SECOND // _RECORDS_A_SECOND, topic, partition, key, value, ())
            records += 1
        sagas += 1
