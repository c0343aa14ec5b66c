"""Injects one round of faults, and times how long the monitor takes to recover."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import httpx
import psycopg

from harness.chaos.environment import Environment
from harness.chaos.faults import STOP_INGEST
from harness.chaos.scenarios import PARTITIONS, TOPICS
from harness.chaos.schedule import PlannedFault, Round
from harness.chaos.services import durable_producer
from harness.chaos.viewers import Viewer, states_since
from harness.servers import wait_until
from saga_monitor.domain.states import SagaState

WAIT_SECONDS = 180


class _FaultTimes(NamedTuple):
    """The times of one fault, on the monotonic clock."""

    began: float
    ended: float
    stored: float
    """When the store had a record that was written to every partition after the fault's end."""


@dataclass(frozen=True)
class RoundResult:
    """What one round measured."""

    recoveries: list[tuple[str, float]]
    """For each fault, the seconds that ingest took to go on, less those in which another fault stopped it."""
    catching_up: float
    """From then until the last socket and page showed what the store held."""
    behind: list[str]
    """Sockets and pages that never did."""


def run_round(environment: Environment, round_: Round, viewers: Sequence[Viewer], first_saga: str) -> RoundResult:
    """Inject the round's faults together, then wait for ingest and the viewers to catch up.

    The viewers must come to show the sagas that have ended, from `first_saga` on.
    """
    # Not a `with`, which would make Ctrl-C wait for the faults to end.
    pool = ThreadPoolExecutor(len(round_))
    fault_times = list(pool.map(lambda planned: _inject(environment, planned), round_))
    pool.shutdown()
    by_name = {planned.fault.name: times for planned, times in zip(round_, fault_times, strict=True)}
    outages = [times for name, times in by_name.items() if name in STOP_INGEST]
    recoveries = [(name, _recovery_seconds(times, outages)) for name, times in by_name.items()]

    began = time.monotonic()
    # The list keeps an empty answer from counting as none.
    [states] = wait_until(
        lambda: [states_since(environment.apis[0], first_saga)],
        "the API",
        timeout=WAIT_SECONDS,
        ignoring=(httpx.HTTPError,),
    )
    ended = {saga_id: state for saga_id, state in states.items() if state in (SagaState.COMPLETED, SagaState.FAILED)}
    behind = []
    for viewer in viewers:
        try:
            wait_until(lambda: viewer.shows(ended), timeout=WAIT_SECONDS / 2)  # noqa: B023
        except TimeoutError:
            behind.append(f"{viewer.path} did not catch up after: {', '.join(name for name, _ in recoveries)}")
    return RoundResult(recoveries, time.monotonic() - began, behind)


def _inject(environment: Environment, planned: PlannedFault) -> _FaultTimes:
    """Inject one fault for its planned time, and wait until ingest has recovered."""
    time.sleep(planned.delay)
    fault = planned.fault.inject(environment, planned.choice)
    began = time.monotonic()
    with fault:
        time.sleep(planned.seconds)
    ended = time.monotonic()
    wait_for_ingest(environment, f"ingest to go on after: {planned.fault.name}")
    return _FaultTimes(began, ended, time.monotonic())


def wait_for_ingest(environment: Environment, what: str) -> None:
    """Write a record that matches no saga to every partition, and wait until the store has them all."""
    producer = durable_producer(environment.kafka.address)
    offsets = {}

    def on_delivery(error: object, message: Any) -> None:
        if not error:
            offsets[message.topic(), message.partition()] = message.offset()

    partition_ids = list(product(TOPICS, range(PARTITIONS)))
    for topic, partition in partition_ids:
        producer.produce(topic, b'{"probe": true}', partition=partition, on_delivery=on_delivery)
    producer.flush(WAIT_SECONDS)
    if len(offsets) < len(partition_ids):
        raise TimeoutError(f"Kafka took no record while the run waited for {what}")

    def stored() -> bool:
        rows = environment.select("SELECT topic, partition, position FROM monitor_stream")
        past_probe = {(topic, number) for topic, number, position in rows if position > offsets[topic, number]}
        return past_probe == set(partition_ids)

    wait_until(stored, what, timeout=WAIT_SECONDS, interval=0.4, ignoring=(psycopg.OperationalError,))


def _recovery_seconds(times: _FaultTimes, outages: Sequence[_FaultTimes]) -> float:
    """Return the time from a fault's end until ingest went on, less the time in which other faults stopped it."""
    seconds = 0.0
    since = times.ended
    for other in sorted(outages):
        seconds += max(0, min(other.began, times.stored) - since)
        since = max(since, other.ended)
    return seconds + max(0, times.stored - since)
