"""Measures the rate that a large bulk retry reaches, and notes what the monitor says holds it back."""

import statistics
import time
from collections import Counter
from typing import Any

from harness.bench.environment import Environment, scalar, store_of
from harness.bench.report import Report
from harness.monitor import Api
from harness.outage import DEFINITION, PARTITIONS, TOPICS, Provider, rate_of
from harness.servers import wait_until
from saga_monitor.domain.states import BulkStatus

_LETTERS = 50_000
_RATE = 1000
# The monitor owes an explanation below this share of the rate.
_ON_PACE = 0.8
# A slow bulk retry is judged by what it has sent in this time.
_MAX_SECONDS = 50
_PREFIX = "bulk."
_TIMEOUT_SECONDS = 900
_OPEN_LETTERS = "SELECT count(*) FROM monitor_letter WHERE status = 'open'"


def measure_bulk_retry(environment: Environment, report: Report, share: float) -> None:
    """Dead-letter many refunds, and retry them all once their provider is back. `share` scales their number."""
    letters = round(_LETTERS * share)
    environment.kafka.create_topics(*(_PREFIX + topic for topic in TOPICS), partitions=PARTITIONS)
    definitions = environment.folder / "bulk"
    definitions.mkdir()
    (definitions / "order.yaml").write_text(DEFINITION)
    with (
        Provider(environment.kafka.address, _PREFIX) as provider,
        environment.monitor(definitions=definitions, TOPIC_PREFIX=_PREFIX) as monitor,
        store_of(monitor) as store,
    ):
        for number in range(letters):
            provider.send("refund", {"id": f"order-{number}", "fault": ""})
        for role in ("ingest", "work", "web"):
            monitor.start(role)
        api = monitor.api
        api.timeout = _TIMEOUT_SECONDS
        wait_until(
            lambda: scalar(store, _OPEN_LETTERS) == letters, "every letter", timeout=_TIMEOUT_SECONDS, interval=1
        )
        monitor.wait_until_ready()
        provider.down = False
        [group] = api.items("/dead-letter-groups")
        began = time.perf_counter()
        bulk = api.post("/bulk-retries", json={"group": group["id"], "rate": _RATE}).raise_for_status().json()
        report.note(f"Planning and starting a bulk retry of {letters:,}", f"{time.perf_counter() - began:.1f} s")
        readings = _follow(api, bulk["id"])
    if twice := sum(count > 1 for count in provider.refunds.values()):
        raise RuntimeError(f"{twice} orders were refunded twice")
    times = sorted(provider.retry_times)[bulk["canary"] :]
    rate = rate_of(times)
    measure = f"Bulk retry at `rate` {_RATE:,}, against that ({rate:,.0f} a second over {len(times):,} letters)"
    report.at_least(measure, rate / _RATE, _ON_PACE, "{:.0%}")
    _note_what_the_monitor_says(report, readings)


def _follow(api: Api, bulk_id: int) -> list[Any]:
    """Read the bulk retry once a second until it is done, or its time is up."""
    readings = []
    deadline = time.monotonic() + _MAX_SECONDS
    while time.monotonic() < deadline:
        bulk = api.read(f"/bulk-retries/{bulk_id}")
        if bulk["status"] == BulkStatus.DONE:
            break
        if bulk["status"] != BulkStatus.RUNNING:
            raise RuntimeError(f"The bulk retry is {bulk['status']}: {bulk['note']}")
        readings.append(bulk)
        time.sleep(1)
    return readings


def _note_what_the_monitor_says(report: Report, readings: list[Any]) -> None:
    paced = [reading for reading in readings if reading["achieved_rate"] is not None]
    rates = [reading["achieved_rate"] for reading in paced]
    report.note("Its `achieved_rate`, median", f"{statistics.median(rates):,.0f} a second" if rates else "never given")
    causes = Counter(reading["held_back_by"] or "Nothing." for reading in paced)
    for cause, times in causes.most_common(2):
        report.note(f"Its `held_back_by`, in {times} of {len(paced)} readings", cause)
