"""Runs the measurements, and compares each with its target."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import httpx

from harness.bench import baseline_runner, page_times
from harness.bench.aliases import compare_aliases
from harness.bench.bulk import measure_bulk_retry
from harness.bench.environment import (
    STORED_RECORDS,
    Environment,
    measure_rate,
    percentile,
    scalar,
    store_of,
    wait_until_below,
)
from harness.bench.large_records import measure_large_records
from harness.bench.large_store import SCALE_FACTOR, scale_up
from harness.bench.latency import RECORDS_A_SECOND, consumer_arrivals, latencies, websocket_arrivals
from harness.bench.open_pages import PAGES, pages_open, signed_in, usual_pages
from harness.bench.report import Report, progress
from harness.bench.retention import removal_rate
from harness.bench.traffic import Message, Traffic
from harness.bench.wide import measure_wide_cluster
from harness.monitor import Monitor
from harness.servers import Process, wait_until
from saga_monitor.config.dumps import dump_line
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import HOUR, MILLISECOND
from saga_monitor.store import clock

FULL_SIZE = 1_000_000
"""The sagas of the large store in a full run."""

_RATE_FORMAT = "{:,.0f} records/s"
_SPACING = 4 * MILLISECOND
# The plain tracker is too slow for the whole backlog.
_PLAIN_RECORDS = 2000
# The store holds this many backlogs before it is enlarged. The first is already in Kafka, and the last is timed.
_BACKLOGS_IN_SMALL_STORE = 5
# This many of the open pages show a single saga.
_SAGA_PAGES = 20
_LONG_SAGA_SECONDS = 900
_SLOWEST_ROUTES = 5
_DUE_SAGAS = "SELECT count(*) FROM monitor_saga WHERE due_at IS NOT NULL"
_STUCK_WITHOUT_CAUSE = """
SELECT count(*) FROM monitor_saga g WHERE stuck AND NOT EXISTS (SELECT FROM monitor_stuck_step WHERE saga_id = g.id)
"""


def _logged(name: str, rate: float) -> float:
    progress(f"{name}: {_RATE_FORMAT.format(rate)}")
    return rate


def _write_dump(path: Path, messages: list[Message]) -> None:
    """Write the messages as a dump that `replay` reads."""
    with path.open("wb") as file:
        for offset, (timestamp, topic, partition, key, value, headers) in enumerate(messages):
            record = Record(topic, partition, offset, timestamp, key, value, headers, timestamp // MILLISECOND)
            file.write(dump_line(record).rstrip(b"\n") + b"\n")


def _measure_long_saga(monitor: Monitor, measure: str) -> Any:
    """Run one of `long_saga`'s measures on the monitor's store, and return its result."""
    command = [sys.executable, "-m", "harness.bench.long_saga", measure]
    process = Process(command, log=monitor.folder / "long.log", env=monitor.env, cwd=Path(__file__).parents[2])
    return json.loads(process.run(_LONG_SAGA_SECONDS).splitlines()[-1])


def _start_and_settle(monitor: Monitor, store: Any) -> None:
    """Start every role, and wait while `work` finds the causes of the copied stuck sagas, which are all new to it."""
    monitor.start_roles()
    monitor.wait_until_ready()
    wait_until(lambda: not scalar(store, _STUCK_WITHOUT_CAUSE), "every stuck saga's cause", timeout=900, interval=2)


class Benchmarks:
    """The parts of the benchmark, which share one backlog of records in Kafka."""

    def __init__(self, environment: Environment, report: Report, sagas: int, rounds: int) -> None:
        self._environment = environment
        self._report = report
        self._rounds = rounds
        self._traffic = Traffic(seed=1)
        self._backlog_sagas = sagas // SCALE_FACTOR // _BACKLOGS_IN_SMALL_STORE
        self._peak_megabytes: list[float] = []
        self._share = min(sagas / FULL_SIZE, 1)

    @cached_property
    def _backlog(self) -> int:
        """The number of the backlog's records, which are produced when a part first needs them."""
        self._environment.create_topics(self._traffic)
        return self._produce(self._backlog_sagas)

    def ingest(self) -> None:
        """Compare the rate of ingest with the baselines', and with its own while pages are open.

        Each round runs every contender once, so that a ratio's two sides saw the same machine.
        """
        environment = self._environment
        records = self._backlog
        contenders: dict[str, Callable[[], float]] = {
            "Ingest": self._ingest_alone,
            "Plain Django tracker": lambda: baseline_runner.baseline_rate(
                environment, "plain", min(records, _PLAIN_RECORDS)
            ),
            "`COPY` alone": lambda: baseline_runner.baseline_rate(environment, "copy", records),
            "Quix Streams tracker": lambda: baseline_runner.quix_rate(environment, records),
            f"Ingest with {PAGES} pages open": self._ingest_with_pages_open,
        }
        rounds = [[_logged(name, measure()) for name, measure in contenders.items()] for _ in range(self._rounds)]
        for name, rates in zip(contenders, zip(*rounds, strict=True), strict=True):
            self._report.note(
                name, f"{_RATE_FORMAT.format(statistics.median(rates))} ({min(rates):,.0f} to {max(rates):,.0f})"
            )

        def ratio(numerator: int, denominator: int) -> float:
            return statistics.median(rates[numerator] / rates[denominator] for rates in rounds)

        alone, plain, copy, quix, with_pages = range(len(contenders))
        self._report.at_least("Ingest, against the plain tracker", ratio(alone, plain), 40, "{:.0f}×")
        self._report.at_least("Ingest, against `COPY`", ratio(alone, copy), 0.4, "{:.0%}")
        self._report.at_least("Ingest, against Quix Streams", ratio(alone, quix), 1, "{:.1f}×")
        self._report.at_least(f"Ingest with {PAGES} pages open, against none", ratio(with_pages, alone), 0.8, "{:.0%}")

    def embedded(self) -> None:
        """Measure ingest and storage on SQLite, and `replay`, which has no store."""
        with self._environment.monitor(sqlite=True) as monitor, store_of(monitor) as store:
            self._report.note("Ingest on SQLite", _RATE_FORMAT.format(self._ingest(monitor, self._backlog)))
            size = scalar(store, "PRAGMA page_count") * scalar(store, "PRAGMA page_size")
            self._report.note("Stored on SQLite", f"{size / self._backlog:,.0f} bytes a record")
            dump = monitor.folder / "dump.jsonl"
            messages = list(Traffic(seed=1).messages(self._backlog_sagas, clock.now() - HOUR, _SPACING))
            _write_dump(dump, messages)
            began = time.perf_counter()
            monitor.run("replay", dump, "--json")
            replay_rate = len(messages) / (time.perf_counter() - began)
            self._report.note("`replay`, start-up included", _RATE_FORMAT.format(replay_rate))
            mean_size = statistics.mean(message.size for message in messages)
            self._report.note("A record's own key, value and headers", f"{mean_size:,.0f} bytes")

    def large(self) -> None:
        """Compare the cost of a record in a step with many items, and in an id with many runs, with small ones'."""
        for measure, title in (("items", "a step with 1,000 items"), ("runs", "an id with 1,000 runs")):
            with self._environment.monitor() as monitor:
                results = _measure_long_saga(monitor, measure)
            for result in results:
                name = f"Cost of a record in {title}, {result['batch_size']:,} to a batch"
                times = f"{result['large_seconds'] * 1000:.2f} ms against {result['small_seconds'] * 1000:.2f} ms"
                self._report.at_most(f"{name} ({times})", result["ratio"], 1.3, "{:.2f}×")

    def large_records(self) -> None:
        """Measure speed and memory with records of up to 900 KB, and with a dump that unpacks to gigabytes."""
        measure_large_records(self._environment, self._report, self._share)

    def alias(self) -> None:
        """Compare ingest with an `alias` and without, in one process and in two."""
        compare_aliases(self._environment, self._report, self._rounds, self._backlog, self._backlog_sagas)

    def wide(self) -> None:
        """Measure the idle cost and the delay of stuck flags on a wide cluster, beside a narrow one."""
        measure_wide_cluster(self._environment, self._report)

    def bulk(self) -> None:
        """Measure the rate of a large bulk retry, against the one that was asked for."""
        measure_bulk_retry(self._environment, self._report, self._share)

    def routes(self) -> None:
        """Measure only how fast a large store's routes answer. It ingests less than `scale`, and copies more."""
        with self._environment.monitor() as monitor, store_of(monitor) as store:
            self._ingest(monitor, self._backlog)
            self._sweep(monitor)
            scale_up(store, SCALE_FACTOR * _BACKLOGS_IN_SMALL_STORE, all_records=False)
            self._note_size(store)
            _start_and_settle(monitor, store)
            with signed_in(monitor) as browser:
                self._measure_routes(browser, store, [], noted=None)

    def scale(self) -> None:
        """Measure a large store: ingest, pages, latency and retention.

        It must run last, since it adds to the topics.
        """
        report = self._report
        with self._environment.monitor() as monitor, store_of(monitor) as store:
            self._ingest(monitor, self._backlog + self._produce(self._backlog_sagas * (_BACKLOGS_IN_SMALL_STORE - 2)))
            self._sweep(monitor)
            small_store_rate = self._ingest(monitor, self._produce(self._backlog_sagas))
            report.note("Sweep", f"{self._sweep(monitor):,.0f} sagas/s")
            size = scalar(store, "SELECT pg_database_size(current_database())")
            report.at_most("Stored on PostgreSQL", size / scalar(store, STORED_RECORDS), 700, "{:,.0f} bytes a record")
            scale_up(store)
            large_store_rate = self._ingest(monitor, self._produce(self._backlog_sagas))
            self._sweep(monitor)
            report.at_most(
                "Cost of a record at ten times the sagas", small_store_rate / large_store_rate, 1.3, "{:.2f}×"
            )
            report.at_most("An ingest process's peak memory", max(self._peak_megabytes), 300, "{:.0f} MB")
            long_saga = _measure_long_saga(monitor, "records")
            report.at_most("Cost of a record in a saga of 20,000 records", long_saga["ratio"], 1.3, "{:.2f}×")
            self._note_size(store)
            self._measure_running_monitor(monitor, store, long_saga["page"])
            for process in monitor.processes:
                process.stop()
            report.at_least("Retention, against ingest", removal_rate(monitor) / large_store_rate, 1, "{:.1f}×")
        with consumer_arrivals(self._environment, self._traffic) as arrived:
            waits = latencies(self._environment, self._traffic, arrived, seconds=10)
        report.note("Produce to a bare consumer, with no monitor running, p99", f"{percentile(waits, 0.99):.0f} ms")

    def _note_size(self, store: Any) -> None:
        sagas = scalar(store, "SELECT count(*) FROM monitor_saga")
        letters = scalar(store, "SELECT count(*) FROM monitor_letter")
        self._report.note("The large store", f"{sagas:,} sagas, {letters:,} letters")

    def _measure_routes(self, browser: httpx.Client, store: Any, more_routes: list[str], noted: int | None) -> None:
        """Time every route, and give a row to the `noted` slowest, or to all."""
        report = self._report
        summaries = page_times.summary_routes(store)
        # The summaries come first, so that no page has filled a cache before their first request.
        routes = [*summaries, *page_times.routes(store), *more_routes]
        times = {route: page_times.time_route(browser, route) for route in routes}
        p95 = {route: each.p95 for route, each in times.items()}
        for route in sorted(p95, key=p95.__getitem__, reverse=True)[:noted]:
            report.note(
                f"p95 of `{route[:90]}`", f"{p95[route]:.0f} ms (the first request {times[route].first:.0f} ms)"
            )
        report.note(f"Median p95 of {len(p95)} routes", f"{statistics.median(p95.values()):.0f} ms")
        report.at_most("Slowest page, list or search, p95", max(p95.values()), 100, "{:.0f} ms")
        slowest_summary = max(p95[route] for route in summaries)
        report.at_most(f"Slowest summary of {len(summaries)} filters, p95", slowest_summary, 100, "{:.0f} ms")
        report.note("Slowest first request of a summary", f"{max(times[route].first for route in summaries):.0f} ms")
        report.at_most("`/metrics`, p95", page_times.time_route(browser, "/metrics").p95, 200, "{:.0f} ms")

    def _measure_running_monitor(self, monitor: Monitor, store: Any, long_saga: str) -> None:
        """Measure how fast pages answer and live updates arrive, with all the monitor's roles running."""
        report = self._report
        _start_and_settle(monitor, store)
        with signed_in(monitor) as browser:
            self._measure_routes(browser, store, [long_saga], noted=_SLOWEST_ROUTES)
            with pages_open(monitor, browser, self._pages(monitor)), websocket_arrivals(monitor) as arrived:
                waits = latencies(self._environment, self._traffic, arrived, seconds=10 * self._rounds)
        measure = f"Produce to websocket at {RECORDS_A_SECOND:,} records/s with {PAGES} pages open"
        report.note(f"{measure}, p50", f"{percentile(waits, 0.5):.0f} ms")
        report.at_most(f"{measure}, p99", percentile(waits, 0.99), 250, "{:.0f} ms")

    def _pages(self, monitor: Monitor) -> list[str]:
        """Return the pages to keep open. An empty store has no saga to look at, so all its pages are lists."""
        known = [(saga["type"], saga["id"]) for saga in monitor.api.read("/sagas", limit=_SAGA_PAGES)["items"]]
        return usual_pages(
            [definition.name for definition in self._traffic.definitions],
            [f"/sagas/{saga_type}/{saga_id}" for saga_type, saga_id in known],
        )

    def _produce(self, sagas: int) -> int:
        """Write this many sagas to Kafka, and return the number of their records."""
        return self._environment.produce(self._traffic.messages(sagas, clock.now() - HOUR, _SPACING))

    def _ingest(self, monitor: Monitor, records: int) -> float:
        """Run `ingest` until it has stored this many more records, and return records a second."""
        with store_of(monitor) as store, monitor.process("ingest") as process:
            rate = measure_rate(process, store, records)
            self._peak_megabytes.append(process.peak_megabytes)
        return rate

    def _ingest_alone(self) -> float:
        with self._environment.monitor() as monitor:
            return self._ingest(monitor, self._backlog)

    def _ingest_with_pages_open(self) -> float:
        with self._environment.monitor() as monitor:
            monitor.start("web")
            with signed_in(monitor) as browser, pages_open(monitor, browser, self._pages(monitor)):
                return self._ingest(monitor, self._backlog)

    def _sweep(self, monitor: Monitor) -> float:
        """Let `work` judge and count what was ingested, and return sagas a second."""
        with store_of(monitor) as store, monitor.process("work"):
            due = scalar(store, _DUE_SAGAS)
            # The clock starts once the sweep has begun, so that the process's start-up does not count.
            left = wait_until_below(store, _DUE_SAGAS, due, "the sweep")
            began = time.perf_counter()
            wait_until(lambda: not scalar(store, _DUE_SAGAS), "the sweep's end", timeout=900)
            return left / (time.perf_counter() - began)
