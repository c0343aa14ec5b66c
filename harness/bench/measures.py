"""The measures, in the order in which each prepares the ground for the next."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

from harness.bench import peers, requests
from harness.bench.audience import PAGES, signed_in, usual_pages, watching
from harness.bench.enlarging import FACTOR, enlarge
from harness.bench.latency import RECORDS_A_SECOND, at_a_bare_consumer, latencies, on_the_socket
from harness.bench.report import Report, progress
from harness.bench.retention import removal_rate
from harness.bench.rig import STORED, Rig, peak_megabytes, percentile, rate_of, scalar, store_of
from harness.bench.traffic import Traffic
from harness.monitor import Monitor
from harness.servers import Process, wait_until
from saga_monitor.config.dumps import dump_line
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import HOUR, MILLISECOND
from saga_monitor.store import clock

_RATE = "{:,.0f} records/s"
_SPACING = 4 * MILLISECOND
_PLAIN_RECORDS = 2000
_SAGA_PAGES = 20
_DUE = "SELECT count(*) FROM monitor_saga WHERE due_at IS NOT NULL"


def _told(name: str, rate: float) -> float:
    progress(f"{name}: {_RATE.format(rate)}")
    return rate


class Bench:
    def __init__(self, rig: Rig, report: Report, sagas: int, rounds: int) -> None:
        self._rig, self._report, self._rounds = rig, report, rounds
        self._traffic = Traffic(seed=1)
        self._backlog_sagas = sagas // FACTOR // 5
        self._memory: list[float] = []
        rig.create_topics(self._traffic)
        self._backlog = self._produce(self._backlog_sagas)

    def ingest(self) -> None:
        """Each round runs every contender once, so that a ratio's two sides saw the same machine."""
        rig, records = self._rig, self._backlog
        contenders: dict[str, Callable[[], float]] = {
            "Ingest": self._ingest_alone,
            "Plain Django tracker": lambda: peers.baseline_rate(rig, "plain", min(records, _PLAIN_RECORDS)),
            "`COPY` alone": lambda: peers.baseline_rate(rig, "copy", records),
            "Quix Streams tracker": lambda: peers.quix_rate(rig, records),
            f"Ingest with {PAGES} pages open": self._ingest_watched,
        }
        rounds = [[_told(name, measure()) for name, measure in contenders.items()] for _ in range(self._rounds)]
        for name, rates in zip(contenders, zip(*rounds, strict=True), strict=True):
            self._report.note(
                name, f"{_RATE.format(statistics.median(rates))} ({min(rates):,.0f} to {max(rates):,.0f})"
            )

        def ratio(top: int, bottom: int) -> float:
            return statistics.median(rates[top] / rates[bottom] for rates in rounds)

        self._report.at_least("Ingest, against the plain tracker", ratio(0, 1), 40, "{:.0f}×")
        self._report.at_least("Ingest, against `COPY`", ratio(0, 2), 0.4, "{:.0%}")
        self._report.at_least("Ingest, against Quix Streams", ratio(0, 3), 1, "{:.1f}×")
        self._report.at_least(f"Ingest with {PAGES} pages open, against none", ratio(4, 0), 0.8, "{:.0%}")

    def embedded(self) -> None:
        with self._rig.monitor(sqlite=True) as monitor, store_of(monitor) as store:
            self._report.note("Ingest on SQLite", _RATE.format(self._ingest(monitor, self._backlog)))
            size = scalar(store, "PRAGMA page_count") * scalar(store, "PRAGMA page_size")
            self._report.note("Stored on SQLite", f"{size / self._backlog:,.0f} bytes a record")
            dump = monitor.folder / "dump.jsonl"
            messages = list(Traffic(seed=1).messages(self._backlog_sagas, clock.now() - HOUR, _SPACING))
            records = [
                Record(it.topic, it.partition, offset, it.time, it.key, it.value, it.headers, it.time // MILLISECOND)
                for offset, it in enumerate(messages)
            ]
            dump.write_bytes(b"".join(dump_line(record).rstrip(b"\n") + b"\n" for record in records))
            began = time.perf_counter()
            monitor.run("replay", dump, "--json")
            self._report.note("`replay`, start-up included", _RATE.format(len(records) / (time.perf_counter() - began)))
            own = statistics.mean(
                len(it.key) + len(it.value) + sum(len(n) + len(v or b"") for n, v in it.headers) for it in messages
            )
            self._report.note("A record's own key, value and headers", f"{own:,.0f} bytes")

    def scale(self) -> None:
        """Last, since it adds to the topics."""
        report, backlog = self._report, self._backlog
        with self._rig.monitor() as monitor, store_of(monitor) as store:
            self._ingest(monitor, backlog + self._produce(self._backlog_sagas * 3))
            self._settle(monitor)
            small = self._ingest(monitor, self._produce(self._backlog_sagas))
            report.note("Sweep", f"{self._settle(monitor):,.0f} sagas/s")
            size = scalar(store, "SELECT pg_database_size(current_database())")
            report.note("Stored on PostgreSQL", f"{size / scalar(store, STORED):,.0f} bytes a record")
            enlarge(store)
            large = self._ingest(monitor, self._produce(self._backlog_sagas))
            self._settle(monitor)
            report.at_most("Cost of a record at ten times the sagas", small / large, 1.3, "{:.2f}×")
            report.at_most("An ingest process's peak memory", max(self._memory), 300, "{:.0f} MB")
            command = [sys.executable, "-m", "harness.bench.long_saga"]
            root = Path(__file__).parents[2]
            output = Process(command, log=monitor.folder / "long.log", env=monitor.env, cwd=root).run()
            long = json.loads(output.splitlines()[-1])
            report.at_most("Cost of a record in a saga of 20,000 records", long["ratio"], 1.3, "{:.2f}×")
            sagas, letters = (scalar(store, f"SELECT count(*) FROM monitor_{name}") for name in ("saga", "letter"))
            report.note("The large store", f"{sagas:,} sagas, {letters:,} letters")
            self._live(monitor, requests.routes(store, long["page"]))
            for process in monitor.processes:
                process.stop()
            report.at_least("Retention, against ingest", removal_rate(monitor) / large, 1, "{:.1f}×")
        with at_a_bare_consumer(self._rig, self._traffic) as arrived:
            waits = latencies(self._rig, self._traffic, arrived, seconds=10)
        report.note("Produce to a bare consumer, with no monitor running, p99", f"{percentile(waits, 0.99):.0f} ms")

    def _live(self, monitor: Monitor, routes: list[str]) -> None:
        report = self._report
        monitor.start_roles()
        monitor.wait_until_ready()
        with signed_in(monitor) as browser:
            times = {route: requests.p95_milliseconds(browser, route) for route in routes}
            for route in sorted(times, key=times.__getitem__, reverse=True)[:5]:
                report.note(f"p95 of `{route[:60]}`", f"{times[route]:.0f} ms")
            report.note(f"Median p95 of {len(times)} routes", f"{statistics.median(times.values()):.0f} ms")
            report.at_most("Slowest page, list or search, p95", max(times.values()), 100, "{:.0f} ms")
            report.at_most("`/metrics`, p95", requests.p95_milliseconds(browser, "/metrics"), 200, "{:.0f} ms")
            with watching(monitor, browser, self._pages(monitor)), on_the_socket(monitor) as arrived:
                waits = latencies(self._rig, self._traffic, arrived, seconds=10 * self._rounds)
        measure = f"Produce to websocket at {RECORDS_A_SECOND:,} records/s with {PAGES} pages open"
        report.note(f"{measure}, p50", f"{percentile(waits, 0.5):.0f} ms")
        report.at_most(f"{measure}, p99", percentile(waits, 0.99), 250, "{:.0f} ms")

    def _pages(self, monitor: Monitor) -> list[str]:
        """An empty store has no saga to look at, so all its pages are lists."""
        known = [(saga["type"], saga["id"]) for saga in monitor.api.read("/sagas", limit=_SAGA_PAGES)["items"]]
        return usual_pages(
            [definition.name for definition in self._traffic.definitions], [f"/sagas/{t}/{id_}" for t, id_ in known]
        )

    def _produce(self, sagas: int) -> int:
        return self._rig.produce(self._traffic.messages(sagas, clock.now() - HOUR, _SPACING))

    def _ingest(self, monitor: Monitor, records: int) -> float:
        with store_of(monitor) as store, monitor.process("ingest") as process:
            rate = rate_of(process, store, records)
            self._memory.append(peak_megabytes(process))
        return rate

    def _ingest_alone(self) -> float:
        with self._rig.monitor() as monitor:
            return self._ingest(monitor, self._backlog)

    def _ingest_watched(self) -> float:
        with self._rig.monitor() as monitor:
            monitor.start("web")
            with signed_in(monitor) as browser, watching(monitor, browser, self._pages(monitor)):
                return self._ingest(monitor, self._backlog)

    def _settle(self, monitor: Monitor) -> float:
        """Let `work` judge and count what was ingested. Gives sagas a second."""
        with store_of(monitor) as store, monitor.process("work"):
            due = scalar(store, _DUE)
            left = wait_until(lambda: (now := scalar(store, _DUE)) < due and now + 1, "the sweep") - 1
            began = time.perf_counter()
            wait_until(lambda: not scalar(store, _DUE), "the sweep's end", timeout=900)
            return left / (time.perf_counter() - began)
