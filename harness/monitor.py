"""Runs the monitor as its users do: by its command, and through its API."""

import re
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx
from prometheus_client.parser import text_string_to_metric_families

from harness.servers import Process, free_port, wait_until

COMMAND = [str(Path(sys.executable).with_name("saga-monitor"))]
SAGA_FIELDS = ("type", "id", "state", "stuck", "steps", "dead_letters", "findings")
_REPLAYED_KEYS = (*SAGA_FIELDS, "items", "run")


class Api(httpx.Client):
    """A client of a running monitor's API, signed in with a token."""

    def __init__(self, url: str, token: str) -> None:
        super().__init__(base_url=f"{url}/api/v1", headers={"Authorization": f"Bearer {token}"}, timeout=60)

    def read(self, path: str, **query: Any) -> Any:
        """Return the JSON of a GET that must succeed."""
        return self.get(path, params=query).raise_for_status().json()

    def items(self, path: str, **query: Any) -> Iterator[Any]:
        """Yield the items of a list, from all its pages."""
        page = self.read(path, limit=500, **query)
        yield from page["items"]
        while page["next"]:
            page = self.read(path, limit=500, cursor=page["next"], **query)
            yield from page["items"]

    def sagas(self, **query: Any) -> dict[tuple[str, str], Any]:
        """Return the sagas that fit the query, by type and id, with only the keys that `replay` gives too."""
        return {
            (saga["type"], saga["id"]): {name: value for name, value in saga.items() if name in _REPLAYED_KEYS}
            for saga in self.items("/sagas", **query)
        }

    def saga(self, saga_type: str, saga_id: str, **query: Any) -> Any:
        """Return one saga with its events, or None if there is no such saga."""
        response = self.get(f"/sagas/{saga_type}/{quote(saga_id, safe='')}", params=query)
        return None if response.status_code == 404 else response.raise_for_status().json()


class Monitor:
    """Runs the processes of one store, and kills those that are left when its `with` block ends.

    `settings` are named without their prefix, such as `KAFKA`. Logs and the data folder go in `folder`.
    """

    def __init__(self, folder: Path, **settings: str | Path | None) -> None:
        self.folder = folder
        settings = {"DATA_DIR": folder / "data", **settings}
        self.env = {f"SAGA_MONITOR_{name}": str(value) for name, value in settings.items() if value is not None}
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.processes: list[Process] = []
        self.tokens: dict[str, str] = {}
        """The API token for each role. `api_as` creates those that are missing."""
        self._apis: dict[str, Api] = {}
        self._command_count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for api in self._apis.values():
            api.close()
        for process in self.processes:
            process.kill()

    def process(self, *arguments: str | Path | int, env: Mapping[str, str] | None = None) -> Process:
        """Return a process, not yet started, for one of this monitor's commands."""
        self._command_count += 1
        log = self.folder / f"{self._command_count}-{arguments[0]}.log"
        self.processes.append(Process([*COMMAND, *arguments], log=log, env={**self.env, **(env or {})}))
        return self.processes[-1]

    def run(self, *arguments: str | Path | int, timeout: float = 300) -> str:
        """Run a command that must succeed, and return its output."""
        return self.process(*arguments).run(timeout)

    def start(self, command: str, *arguments: str | Path | int, port: int | None = None) -> Process:
        """Start a command that keeps running. For `up` and `web`, wait until it answers."""
        if command not in ("up", "web"):
            return self.process(command, *arguments).start()
        process = self.process(command, "--port", port or self.port, *arguments).start()
        process.wait_for_http(f"http://127.0.0.1:{port or self.port}/healthz")
        return process

    def migrate(self) -> None:
        self.run("migrate")

    def start_roles(self, ingest: int = 1, work: int = 1) -> dict[str, list[Process]]:
        """Migrate the store, then start each role as its own processes. Needs `DATABASE_URL` and `REDIS_URL`."""
        self.migrate()
        counts = {"ingest": ingest, "work": work, "web": 1}
        return {role: [self.start(role) for _ in range(count)] for role, count in counts.items()}

    def create_token(self, role: str) -> str:
        """Create an API token that is named after its role, and return its secret."""
        return self.run("token", "create", role, "--role", role).split()[-1]

    def api_as(self, role: str) -> Api:
        """Return a client of the API that acts in that role."""
        if role not in self.tokens:
            self.tokens[role] = self.create_token(role)
        if role not in self._apis:
            self._apis[role] = Api(self.url, self.tokens[role])
        return self._apis[role]

    @property
    def api(self) -> Api:
        return self.api_as("admin")

    @cached_property
    def sign_in_link(self) -> str:
        """The one-time link that the last `up` or `web` printed."""
        outputs = (process.output for process in self.processes if process.log.exists())
        return str(re.findall(r"http\S+/sign-in/\S+", "\n".join(outputs))[-1])

    def problems(self) -> list[str]:
        """Return the problems that /readyz names."""
        return list(httpx.get(f"{self.url}/readyz", timeout=60).json()["problems"])

    def wait_until_ready(self, timeout: float = 180) -> None:
        wait_until(lambda: not self.problems(), "the monitor to be ready", timeout=timeout, ignoring=(httpx.HTTPError,))

    def metric(self, name: str, **labels: str) -> float:
        """Return the sum of a metric's samples that have these labels. Raise `LookupError` if there is none."""
        text = httpx.get(f"{self.url}/metrics", timeout=60).raise_for_status().text
        samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
        values = [sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items()]
        if not values:
            raise LookupError(f"/metrics has no {name} with {labels}")
        return sum(values)
