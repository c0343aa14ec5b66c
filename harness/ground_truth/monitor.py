"""The monitor as its users have it: a process, and an API."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import httpx

from harness.servers import Process, free_port
from participants.settings import DEFINITIONS, Settings

_PROGRAM = Path(sys.executable).with_name("saga-monitor")


class Api:
    def __init__(self, client: httpx.Client) -> None:
        self._client = client

    def items(self, path: str, **filters: str) -> Iterator[dict[str, Any]]:
        query = {**filters, "limit": "500"}
        while True:
            page = self._client.get(path, params=query).raise_for_status().json()
            yield from page["items"]
            if not page["next"]:
                return
            query["cursor"] = page["next"]

    def retry_open_letters(self) -> int:
        """Never by force. Returns how many retries the monitor took on."""
        accepted = 0
        for letter in list(self.items("/dead-letters", status="open")):
            answer = self._client.post(f"/dead-letters/{letter['id']}/retry", json={"force": False})
            if answer.status_code != httpx.codes.CONFLICT:  # It may have recovered since it was listed.
                answer.raise_for_status()
                accepted += 1
        return accepted


@contextmanager
def running(servers: Settings, folder: Path) -> Iterator[Api]:
    env = {
        "SAGA_MONITOR_DATA_DIR": str(folder / "monitor"),
        "SAGA_MONITOR_DATABASE_URL": servers.database_url,
        "SAGA_MONITOR_REDIS_URL": servers.broker_url,
    }
    port = free_port()
    up = [str(_PROGRAM), "up", f"--definitions={DEFINITIONS}", f"--kafka={servers.kafka}", f"--port={port}"]
    with Process(up, log=folder / "monitor.log", env=env) as monitor:
        monitor.wait_for_http(f"http://127.0.0.1:{port}/readyz")
        create_token = [str(_PROGRAM), "token", "create", "ground-truth", "--role=operator"]
        token = Process(create_token, log=folder / "token", env=env).run().split()[-1]
        headers = {"Authorization": f"Bearer {token}"}
        base_url = f"http://127.0.0.1:{port}/api/v1"
        with httpx.Client(base_url=base_url, headers=headers, timeout=60, trust_env=False) as client:
            yield Api(client)
