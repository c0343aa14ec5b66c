"""Measures the speed and the memory of the monitor's processes on large records, and on a dump that unpacks hugely."""

import gzip
import json
import time
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from random import Random
from typing import Any

from harness.bench.baseline_runner import baseline_rate
from harness.bench.environment import Environment, measure_rate, scalar, store_of
from harness.bench.open_pages import signed_in
from harness.bench.report import Report
from harness.bench.traffic import PARTITIONS, Message
from harness.monitor import Monitor
from harness.servers import Process, wait_until
from saga_monitor.domain.times import HOUR, MILLISECOND
from saga_monitor.store import clock

_MB = 1_000_000
_MAX_MEGABYTES = 300
_LONG_SAGA_RECORDS = 400
_LONG_SAGA_RECORD_BYTES = 900_000
_SAGAS = 2400
_SAGA_RECORD_BYTES = 50_000
_DUMP_BYTES = 2700 * _MB
# A gzip file may be several joined, so only this much has to be packed.
_DUMP_PART_BYTES = 27 * _MB
_DUMP_LINE = b'{"topic": "large.scan", "partition": 0, "offset": 0, "ts": 1, "payload": "{\\"id\\": \\"a\\"}"}\n'
_TIMEOUT_SECONDS = 900

_TOPICS = ("scan", "page", "scanned", "file", "filed", "dead")
_DEFINITION = """
version: 1
saga: document
id: id
steps:
  - {name: scan, started: large.scan, completed: large.scanned}
  - {name: file, started: large.file, completed: large.filed}
also: large.page
dead_letters:
  - {topic: large.dead, format: wrapped, original_topic: topic, original_value: value, error: error}
"""
_STORED_BYTES = "SELECT coalesce(sum(greatest(value_length, octet_length(value))), 0) FROM monitor_record"
_OPEN_LETTERS = "SELECT count(*) FROM monitor_letter WHERE status = 'open' AND saga_id IS NOT NULL"


def measure_large_records(environment: Environment, report: Report, share: float) -> None:
    """Ingest and rebuild one very long saga and many with a large dead letter. `share` scales their numbers."""
    long_saga_records, sagas = round(_LONG_SAGA_RECORDS * share), round(_SAGAS * share)
    environment.kafka.create_topics(*(f"large.{topic}" for topic in _TOPICS), partitions=PARTITIONS)
    size = sum(len(message.value) for message in _messages(long_saga_records, sagas))
    environment.produce(_messages(long_saga_records, sagas))
    report.note(
        "The large records",
        f"{size / _MB:,.0f} MB: a saga with {long_saga_records} of {_LONG_SAGA_RECORD_BYTES // 1000} KB, "
        f"and {sagas:,} sagas with three of {_SAGA_RECORD_BYTES // 1000} KB",
    )
    definitions = _write_definition(environment.folder / "large-records", _DEFINITION)
    copy_rate = baseline_rate(environment, "copy", size, stored=_STORED_BYTES, definitions=definitions)
    with environment.monitor(definitions=definitions) as monitor, store_of(monitor) as store:
        running = {"ingest": monitor.start("ingest")}
        rate = measure_rate(running["ingest"], store, size, _STORED_BYTES)
        report.note("Ingest of large records", f"{rate / _MB:.0f} MB/s")
        report.note("`COPY` of large records", f"{copy_rate / _MB:.0f} MB/s")
        report.note("Ingest of large records, against `COPY`", f"{rate / copy_rate:.0%}")

        running |= {role: monitor.start(role) for role in ("work", "web")}
        apply_peak, seconds = _rebuild(monitor, store)
        report.note("Rebuild over large records", f"{size / _MB / seconds:.0f} MB/s ({seconds:.0f} s)")
        if (letters := scalar(store, _OPEN_LETTERS)) != sagas + 1:
            raise RuntimeError(f"{letters} letters are open and have a saga, and not {sagas + 1}")
        with signed_in(monitor) as browser:
            for route in ("/sagas/document/long", "/api/v1/sagas/document/long", "/dead-letters"):
                browser.get(route).raise_for_status()
        peaks = {role: _peak_of_running(process) for role, process in running.items()} | {"apply": apply_peak}
        for name, peak in peaks.items():
            report.at_most(f"Peak memory of `{name}` with large records", peak, _MAX_MEGABYTES, "{:.0f} MB")
        for process in running.values():
            process.stop()
        _measure_expanding_dumps(monitor, report)


def _messages(long_saga_records: int, sagas: int) -> Iterator[Message]:
    """Yield the long saga with its small letter, and then the others. The padding is random hexadecimal digits."""
    random = Random(7)
    times = count(clock.now() - HOUR, MILLISECOND)

    def padded(saga_id: str, size: int) -> dict[str, str]:
        return {"id": saga_id, "content": random.randbytes(size // 2).hex()}

    def message(topic: str, saga_id: str, value: object) -> Message:
        key = saga_id.encode()
        return Message(next(times), f"large.{topic}", zlib.crc32(key) % PARTITIONS, key, json.dumps(value).encode(), ())

    def dead_lettered(saga_id: str, command: object) -> Iterator[Message]:
        yield message("file", saga_id, command)
        yield message("dead", saga_id, {"topic": "large.file", "value": command, "error": "The archive is full"})

    for _ in range(long_saga_records):
        yield message("page", "long", padded("long", _LONG_SAGA_RECORD_BYTES))
    yield message("scanned", "long", {"id": "long"})
    yield from dead_lettered("long", {"id": "long"})
    for saga_id in (f"document-{number}" for number in range(sagas)):
        yield message("scanned", saga_id, padded(saga_id, _SAGA_RECORD_BYTES))
        yield from dead_lettered(saga_id, padded(saga_id, _SAGA_RECORD_BYTES))


def _write_definition(folder: Path, text: str) -> Path:
    folder.mkdir()
    (folder / "document.yaml").write_text(text)
    return folder


def _rebuild(monitor: Monitor, store: Any) -> tuple[float, float]:
    """Apply a change that has `work` match every record again. Return `apply`'s peak memory, and `work`'s seconds."""
    changed = _write_definition(monitor.folder / "changed", f"{_DEFINITION}search: [customer]\n")
    apply = monitor.process("apply", "--definitions", changed, "--no-wait")
    peak = _run_for_peak(apply)
    if apply.wait():
        raise RuntimeError(f"`apply` failed:\n{apply.output}")
    began = time.perf_counter()
    rebuilds = "SELECT count(*) FROM monitor_rebuild"
    if not scalar(store, rebuilds):
        raise RuntimeError(f"`apply` left no rebuild to time:\n{apply.output}")
    wait_until(lambda: not scalar(store, rebuilds), "the rebuild's end", timeout=_TIMEOUT_SECONDS)
    return peak, time.perf_counter() - began


def _measure_expanding_dumps(monitor: Monitor, report: Report) -> None:
    """Give `import` and `replay` a small gzip file of very many lines, and one of a single line."""
    for shape, unit in (("short lines", _DUMP_LINE), ("one line", b"a")):
        dump = monitor.folder / "dump.jsonl.gz"
        dump.write_bytes(gzip.compress(unit * (_DUMP_PART_BYTES // len(unit))) * (_DUMP_BYTES // _DUMP_PART_BYTES))
        sizes = f"{dump.stat().st_size / _MB:.1f} MB of gzip that hold {_DUMP_BYTES / _MB / 1000:.1f} GB in {shape}"
        for command in ("import", "replay"):
            process = monitor.process(command, dump)
            began = time.perf_counter()
            peak = _run_for_peak(process)
            seconds = time.perf_counter() - began
            if process.wait() and "the gzip file unpacks to over" not in process.output:
                raise RuntimeError(f"`{command}` failed, and did not name the limit:\n{process.output[-3000:]}")
            outcome = f"{'refused' if process.wait() else 'read'} in {seconds:.1f} s"
            report.at_most(f"Peak memory of `{command}` on {sizes} ({outcome})", peak, _MAX_MEGABYTES, "{:.0f} MB")


def _run_for_peak(process: Process) -> float:
    """Run a process to its end, and return its peak memory in megabytes as last seen."""
    peak = 0.0

    def has_ended() -> bool:
        nonlocal peak
        peak = max(peak, process.peak_megabytes)
        return not process.running

    process.start()
    wait_until(has_ended, f"the end of {process.command[1]}", timeout=_TIMEOUT_SECONDS, interval=0.01)
    return peak


def _peak_of_running(process: Process) -> float:
    if not process.running:
        raise RuntimeError(f"`{process.command[1]}` has ended:\n{process.output[-3000:]}")
    return process.peak_megabytes
