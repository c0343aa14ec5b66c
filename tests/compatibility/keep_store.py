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
from pathlib import Path

import httpx

from harness.monitor import Monitor
from harness.servers import Postgres
from harness.servers.postgres import program

STORES = Path(__file__).with_name("stores")
CASES = ["task-choreography", "nameless-replies", "outbox-spring-dlt"]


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


def _fill(monitor, cases):
    Path("definitions").mkdir(exist_ok=True)
    for file in (file for case in CASES for file in (cases / case / "definitions").iterdir()):
        Path("definitions", file.name).write_bytes(file.read_bytes())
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
