"""Runs the baselines on the records that wait in Kafka."""

import hashlib
import sys
import uuid
from pathlib import Path

from platformdirs import user_cache_path

from harness.bench.environment import Environment, database_url, measure_rate, store_of
from harness.servers import Process

_HERE = Path(__file__).parent
_ROOT = _HERE.parents[1]
_STORED_ROWS = "SELECT coalesce(max(id), 0) FROM monitor_record"
_QUIX_TABLES = """
CREATE TABLE quix_record (
    topic text, partition int4, "offset" int8, time int8, saga text COLLATE "C", key bytea, value bytea, headers bytea
);
CREATE INDEX ON quix_record (saga, time);
CREATE TABLE quix_saga (saga text COLLATE "C" PRIMARY KEY, state text, started_at int8, due_at int8, steps jsonb);
CREATE INDEX ON quix_saga (state, started_at);
CREATE INDEX ON quix_saga (due_at) WHERE due_at IS NOT NULL;
CREATE TABLE quix_progress AS SELECT 0::int8 AS stored, 0::int8 AS folded;
"""


def baseline_rate(
    environment: Environment, name: str, records: int, *, stored: str = _STORED_ROWS, definitions: Path | None = None
) -> float:
    """Run `plain` or `copy` from `baselines` on an empty store, and return records a second.

    With another query as `stored`, `records` and the result are in that query's unit.
    """
    with environment.monitor(definitions=definitions) as monitor, store_of(monitor) as store:
        command = [sys.executable, "-m", "harness.bench.baselines", name]
        with Process(command, log=monitor.folder / f"{name}.log", env=monitor.env, cwd=_ROOT) as process:
            return measure_rate(process, store, records, stored)


def quix_rate(environment: Environment, records: int) -> float:
    """Run the Quix Streams tracker on an empty store, and return records a second."""
    python = _quix_python(environment.folder)
    with environment.monitor() as monitor, store_of(monitor) as store:
        store.execute(_QUIX_TABLES)
        arguments = [
            environment.kafka.address,
            database_url(monitor),
            environment.definitions,
            monitor.folder / "state",
            uuid.uuid4().hex,
        ]
        command = [python, "-m", "harness.bench.quix_tracker", *map(str, arguments)]
        with Process(command, log=monitor.folder / "quix.log", cwd=_ROOT) as process:
            progress_queries = "SELECT stored FROM quix_progress", "SELECT folded FROM quix_progress"
            return measure_rate(process, store, records, *progress_queries)


def _quix_python(folder: Path) -> str:
    """Return the interpreter of a cached virtual environment with Quix Streams, and create that if need be."""
    requirements = _HERE / "quix-requirements.txt"
    venv = user_cache_path("saga-monitor") / f"quix-{hashlib.sha256(requirements.read_bytes()).hexdigest()[:8]}"
    python = venv / "bin" / "python"
    installed = venv / "installed"
    if not installed.exists():
        Process([sys.executable, "-m", "venv", "--clear", venv], log=folder / "venv.log").run()
        Process([python, "-m", "pip", "install", "-r", requirements], log=folder / "pip.log").run(900)
        installed.touch()
    return str(python)
