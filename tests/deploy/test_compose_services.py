"""Our services of docker-compose.yml, started from its commands and environment as local processes."""

import json
import os
import re
import sys
from contextlib import ExitStack
from graphlib import TopologicalSorter
from pathlib import Path
from types import SimpleNamespace

import pytest

from harness.monitor import Api, Monitor
from harness.servers import Kafka, Process, Redis, free_port, wait_until
from harness.servers.postgres import program
from tests.deploy.compose import compose_services
from tests.deploy.main_job import outage_letters, retry_and_see_the_rollback_end
from tests.support.paths import ROOT

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


class Container:
    """What a service would get from Docker: a folder of its own, its mounts, and the others' addresses."""

    def __init__(self, service, folder, addresses):
        self.service, self.folder, self.runs = service, folder, 0
        folder.mkdir()
        self.local = {**addresses, "/tmp": str(folder)}
        env = {name: self.localise(value) for name, value in service["environment"].items()}
        self.env = {**env, "PATH": PATH, "SAGA_MONITOR_DATA_DIR": str(folder / "data")}

    def localise(self, text):
        return re.sub(
            rf"(?<!\w)({'|'.join(map(re.escape, self.local))})(?!\w)", lambda found: self.local[found[0]], text
        )

    def process(self, command):
        self.runs += 1
        return Process(command, log=self.folder / f"{self.runs}.log", env=self.env, cwd=self.folder)

    def is_healthy(self):
        kind, *check = self.service["healthcheck"]["test"]
        assert kind == "CMD"
        with self.process(list(map(self.localise, check))) as process:
            return process.wait() == 0


def bring_up(containers, running):
    """In the order of `depends_on`, each wave once the one before is healthy or done."""
    order = TopologicalSorter({name: each.service["depends_on"] for name, each in containers.items()})
    order.prepare()
    processes = {}
    while ready := order.get_ready():
        wave = {name: containers[name] for name in ready if name in containers}
        for name, container in wave.items():
            command = list(map(container.localise, container.service["command"]))
            processes[name] = running.enter_context(container.process(command))
        for name, container in wave.items():
            if container.service["restart"] == "no":
                assert processes[name].wait() == 0, processes[name].output
            elif "healthcheck" in container.service:
                processes[name].wait_for(container.is_healthy, "its health check", timeout=300)
        order.done(*ready)
    return processes


@pytest.fixture(scope="module")
def stack(tmp_path_factory, postgres):
    folder, port = tmp_path_factory.mktemp("compose"), free_port()
    services = compose_services(folder)
    database = services["postgres"]["environment"]
    with ExitStack() as running:
        # A broker of its own, since the demo's topics have fixed names.
        kafka = running.enter_context(Kafka())
        redis = running.enter_context(Redis(*services["redis"]["command"][1:]))
        inside = f"postgresql://{database['POSTGRES_USER']}:{database['POSTGRES_PASSWORD']}@postgres:5432/saga"
        addresses = {
            inside: postgres.create_database(),
            "kafka:29092": kafka.address,
            "redis:6379": f"127.0.0.1:{redis.port}",
            "/etc/saga-monitor/definitions": str(ROOT / "participants/definitions"),
            "0.0.0.0": "127.0.0.1",
            "8000": str(port),
        }
        ours = {name: Container(each, folder / name, addresses) for name, each in services.items() if "build" in each}
        processes = bring_up(ours, running)

        token = ours["web"].process(["saga-monitor", "token", "create", "tests", "--role", "operator"]).run().strip()

        def participants(*arguments):
            return ours["participants"].process(["python", "-m", "participants", *arguments]).run()

        api = running.enter_context(Api(f"http://127.0.0.1:{port}", token))
        wait_until(lambda: api.read("/sagas")["items"], "the traffic's first saga")
        processes["traffic"].stop()  # On a loaded machine it would outrun the workers.
        yield SimpleNamespace(
            api=api,
            token=token,
            containers=ours,
            processes=processes,
            secrets=[line.split("=")[1] for line in (folder / ".env").read_text().split()],
            letters=outage_letters(api, participants),
        )


def test_a_retry_ends_a_rollback(stack):
    retry_and_see_the_rollback_end(stack.api, stack.letters[0])


def test_logs_are_json_that_follow_a_saga_and_hold_no_secret(stack):
    def lines(name):
        return [json.loads(line) for line in stack.processes[name].output.split("\n")[:-1]]

    saga = stack.letters[0]["saga"]["id"]
    change = next(
        line for line in lines("ingest") if line.get("saga_id") == saga and line["new_state"] == "compensating"
    )
    assert change["message"].endswith(f"{change['old_state']} → compensating")
    assert all(line.keys() >= {"time", "level", "message"} for line in lines("ingest") + lines("work"))

    logs = "".join(process.output for process in stack.processes.values())
    assert [secret for secret in [*stack.secrets, stack.token] if secret in logs] == []


def test_a_restored_backup_catches_up_and_read_only_refuses_to_send(stack, postgres, tmp_path):
    env, restored, dump = stack.containers["web"].env, postgres.create_database(), tmp_path / "monitor.dump"
    backup = [program("pg_dump"), "--format=custom", f"--file={dump}", env["SAGA_MONITOR_DATABASE_URL"]]
    Process(backup, log=tmp_path / "backup").run()
    retry_and_see_the_rollback_end(stack.api, stack.letters[1])
    Process([program("pg_restore"), "--no-owner", f"--dbname={restored}", dump], log=tmp_path / "restore").run()

    settings = {name: env[f"SAGA_MONITOR_{name}"] for name in ("KAFKA", "DEFINITIONS")}
    with Monitor(tmp_path, DATABASE_URL=restored, READ_ONLY="true", GROUP_ID="restored", **settings) as monitor:
        monitor.start("up")
        with Api(monitor.url, stack.token) as api:
            retried_since, waiting = (f"/dead-letters/{letter['id']}" for letter in stack.letters[1:])
            wait_until(lambda: api.read(retried_since)["status"] == "recovered", "the records since the backup")
            refusal = api.post(f"{waiting}/retry", json={})
            assert (refusal.status_code, "read-only" in refusal.text) == (409, True)
            assert api.post(f"{waiting}/resolve", json={"reason": "refunded by hand"}).status_code == 200
