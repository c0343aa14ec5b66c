"""Plays one round of faults, and times how long the monitor takes to go on."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import httpx
import psycopg

from harness.chaos.faults import STOP_INGEST
from harness.chaos.schedule import Planned, Round
from harness.chaos.scripts import PARTITIONS, TOPICS
from harness.chaos.services import patient_producer
from harness.chaos.stage import Stage
from harness.chaos.viewers import Viewer, states_since
from harness.servers import wait_until

PATIENCE_SECONDS = 180


class _Span(NamedTuple):
    began: float
    ended: float
    stored: float
    """When the store had a record that was written to every partition after the fault's end."""


@dataclass(frozen=True)
class Played:
    recoveries: list[tuple[str, float]]
    """For each fault, the seconds that ingest took to go on, less those in which another fault stopped it."""
    catching_up: float
    """From then until the last socket and page showed what the store held."""
    behind: list[str]
    """Sockets and pages that never did."""


def play(stage: Stage, round_: Round, viewers: Sequence[Viewer], first_saga: str) -> Played:
    # Not a `with`, which would make Ctrl-C wait for the faults to end.
    pool = ThreadPoolExecutor(len(round_))
    spans = list(pool.map(lambda planned: _inflict(stage, planned), round_))
    pool.shutdown()
    by_name = {planned.fault.name: span for planned, span in zip(round_, spans, strict=True)}
    outages = [span for name, span in by_name.items() if name in STOP_INGEST]
    recoveries = [(name, _calm_seconds(span, outages)) for name, span in by_name.items()]

    began = time.monotonic()
    [states] = wait_until(
        lambda: [states_since(stage.apis[0], first_saga)],
        "the API",
        timeout=PATIENCE_SECONDS,
        ignoring=(httpx.HTTPError,),
    )
    ended = {id_: state for id_, state in states.items() if state in ("completed", "failed")}
    behind = []
    for viewer in viewers:
        try:
            wait_until(lambda: viewer.shows(ended), timeout=PATIENCE_SECONDS / 2)  # noqa: B023
        except TimeoutError:
            behind.append(f"{viewer.path} did not catch up after: {', '.join(name for name, _ in recoveries)}")
    return Played(recoveries, time.monotonic() - began, behind)


def _inflict(stage: Stage, planned: Planned) -> _Span:
    time.sleep(planned.delay)
    harm = planned.fault.harm(stage, planned.choice)
    began = time.monotonic()
    with harm:
        time.sleep(planned.seconds)
    ended = time.monotonic()
    wait_for_ingest(stage, f"ingest to go on after: {planned.fault.name}")
    return _Span(began, ended, time.monotonic())


def wait_for_ingest(stage: Stage, what: str) -> None:
    """Write a record that matches no saga to every partition, and wait until the store has them all."""
    producer, offsets = patient_producer(stage.kafka.address), {}

    def note(error: object, message: Any) -> None:
        if not error:
            offsets[message.topic(), message.partition()] = message.offset()

    places = list(product(TOPICS, range(PARTITIONS)))
    for topic, partition in places:
        producer.produce(topic, b'{"probe": true}', partition=partition, on_delivery=note)
    producer.flush(PATIENCE_SECONDS)
    if len(offsets) < len(places):
        raise TimeoutError(f"Kafka took no record while the run waited for {what}")

    def stored() -> bool:
        rows = stage.select("SELECT topic, partition, position FROM monitor_stream")
        return {row[:2] for row in rows if row[2] > offsets[row[:2]]} == set(places)

    wait_until(stored, what, timeout=PATIENCE_SECONDS, interval=0.4, ignoring=(psycopg.OperationalError,))


def _calm_seconds(span: _Span, outages: Sequence[_Span]) -> float:
    calm, since = 0.0, span.ended
    for other in sorted(outages):
        calm += max(0, min(other.began, span.stored) - since)
        since = max(since, other.ended)
    return calm + max(0, span.stored - since)
