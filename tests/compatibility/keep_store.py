"""Keeps a small store as this version writes it: `python -m tests.compatibility.keep_store NUMBER`."""

import gzip
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from itertools import count
from pathlib import Path

import httpx

from harness.monitor import Monitor
from harness.servers import Postgres
from harness.servers.postgres import program

STORES = Path(__file__).with_name("stores")
CASES = ["task-choreography", "nameless-replies", "outbox-spring-dlt"]
PRICED = """
version: 1
saga: priced
id: id
amount: {field: total, currency: currency}
dimensions: [country]
also: [priced.note]
steps:
  - {name: pay, started: priced.pay, completed: priced.paid, failed: {topic: priced.declined, error: why}}
"""


def contents(monitor, api):
    """All that users can read of a store, less what depends on the clock."""
    metrics = httpx.get(f"{monitor.url}/metrics", timeout=60).text
    counters = re.findall(r"^(\w+_(?:total|bucket|sum|count)\S*) (\S+)$", metrics, re.MULTILINE)
    return {
        "sagas": {f"{saga_type}/{id_}": api.saga(saga_type, id_) for saga_type, id_ in api.sagas()},
        "letters": {str(letter["id"]): letter for letter in api.items("/dead-letters")},
        "audit": {entry["id"]: entry for entry in api.items("/audit")},
        "unreadable": list(api.items("/unreadable")),
        "counters": dict(counters),
    }


def _priced_traffic():
    """Yield the lines of a dump with amounts and failures, and with enough records to have later ones compressed."""
    offsets = count()
    for number in range(60):
        fields = {"id": f"p{number}", "total": f"{number}.50", "currency": "EUR", "country": "DE", "why": "no funds"}
        for second, topic in enumerate(["pay", *["note"] * 16, "paid" if number % 3 else "declined"]):
            place = {"topic": f"priced.{topic}", "partition": 0, "offset": next(offsets)}
            yield json.dumps(place | {"ts": 1_770_000_000_000 + 1000 * second, "payload": json.dumps(fields)})


def _fill(monitor, cases):
    Path("definitions").mkdir(exist_ok=True)
    for file in (file for case in CASES for file in (cases / case / "definitions").iterdir()):
        Path("definitions", file.name).write_bytes(file.read_bytes())
    Path("definitions", "priced.yaml").write_text(PRICED)
    Path("priced.jsonl").write_text("\n".join(_priced_traffic()))
    monitor.run("import", "priced.jsonl")
    Path("odd.jsonl").write_text('{"topic": "task.created", "partition": 0, "offset": 0, "payload": "{"}\n')
    monitor.run("import", "odd.jsonl", *(cases / case / "traffic.jsonl" for case in CASES))
    web = monitor.start("web")
    api = monitor.api
    retried, resolved, *_ = api.items("/dead-letters", status="open")
    api.post(f"/dead-letters/{retried['id']}/retry", json={"force": True, "reason": "kept"}).raise_for_status()
    api.post(f"/dead-letters/{resolved['id']}/resolve", json={"reason": "kept", "close_saga": True}).raise_for_status()
    kept = {"token": api.headers["Authorization"].split()[1], "contents": contents(monitor, api)}
    web.stop()
    return kept


def _keep(name):
    cases = Path(__file__).parents[1] / "cases"
    STORES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        # A relative folder, since a store keeps the names of its definition files.
        os.chdir(folder)
        url = postgres.create_database()
        for kind, database_url in (("sqlite", None), ("postgresql", url)):
            with Monitor(Path(folder, kind), DEFINITIONS="definitions", DATABASE_URL=database_url) as monitor:
                kept = _fill(monitor, cases)
            if database_url:
                dump = subprocess.check_output([program("pg_dump"), "--inserts", "--no-owner", url], text=True)
                kept["sql"] = re.sub(r"^\\(un)?restrict .*$", "", dump, flags=re.MULTILINE)
            else:
                with closing(sqlite3.connect(monitor.folder / "data" / "monitor.sqlite3")) as database:
                    kept["sql"] = "\n".join(database.iterdump())
            (STORES / f"{name}.{kind}.json.gz").write_bytes(gzip.compress(json.dumps(kept).encode(), mtime=0))


if __name__ == "__main__":
    _keep(sys.argv[1])
