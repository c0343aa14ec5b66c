import os
import signal
import socket
import subprocess
from contextlib import ExitStack

import pytest

from harness.servers import MockKafka, Redis, free_port, wait_until
from participants.catalog import SAGAS
from tests.support.demo import Demo, group_is_gone

pytestmark = pytest.mark.slow


def test_with_no_server_it_shows_every_kind_of_trouble_and_ignores_the_environment(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as production:
        address = f"127.0.0.1:{production.getsockname()[1]}"
        env = {
            "SAGA_MONITOR_KAFKA": address,
            "SAGA_MONITOR_DATABASE_URL": f"postgresql://{address}/real",
            "SAGA_MONITOR_REDIS_URL": f"redis://{address}",
            "SAGA_MONITOR_DATA_DIR": str(tmp_path / "real"),
            "PARTICIPANTS_KAFKA": address,
            "CELERY_BROKER_URL": f"redis://{address}",
            "CELERY_BROKER_WRITE_URL": f"redis://{address}",
            "CELERY_RESULT_BACKEND": f"redis://{address}",
        }
        with Demo(tmp_path, "--seed", "1", env=env) as demo, demo.api() as api:
            letter = wait_until(lambda: next(api.items("/dead-letters", status="open"), None), "a letter")
            saga = f"/sagas/{letter['saga']['type']}/{letter['saga']['id']}"
            for wanted in ({"state": "completed"}, {"state": "failed"}, {"stuck": "true"}):
                wait_until(lambda wanted=wanted: list(api.items("/sagas", **wanted)), f"a saga with {wanted}")
            assert {each["type"] for each in api.items("/sagas")} == set(SAGAS)

            assert api.post(f"/dead-letters/{letter['id']}/retry", json={}).status_code == 202
            wait_until(lambda: api.get(saga).json()["state"] == "failed", "the rollback's end")
            assert api.get(f"/dead-letters/{letter['id']}").json()["status"] == "recovered"

            started = demo.participants("start", "order")
            wait_until(lambda: api.get(f"/sagas/order/{started}").is_success, "the saga that was started")
            assert demo.stop(signal.SIGINT) == 0

        production.setblocking(False)
        with pytest.raises(BlockingIOError):
            production.accept()
    assert not (tmp_path / "real").exists()
    assert list(demo.temporary.iterdir()) == []
    assert "Traceback" not in demo.output


def test_with_redis_it_runs_prefork_workers_and_stops_them_with_itself(tmp_path, postgres):
    database = f"--database-url={postgres.create_database()}"
    with ExitStack() as stack:
        kafka, queue = stack.enter_context(MockKafka()), stack.enter_context(Redis())
        demo = stack.enter_context(Demo(tmp_path, database, "--kafka", kafka.address, "--redis-url", queue.url))
        api = stack.enter_context(demo.api())

        def types_that_ended():
            return {saga["type"] for saga in api.items("/sagas") if saga["state"] in ("completed", "failed")}

        wait_until(lambda: types_that_ended() == set(SAGAS), "an end of every type", timeout=180)
        (log,) = demo.temporary.glob("*/services.log")
        assert "ForkPoolWorker" in log.read_text()
        workers = subprocess.check_output(["pgrep", "-P", str(demo.pid)]).split()
        assert len(workers) == 3
        os.killpg(int(workers[0]), signal.SIGKILL)
        demo.wait_for_output("A Celery worker ended with -9")

        assert demo.stop(signal.SIGTERM, grace=60) == 0

    wait_until(lambda: all(group_is_gone(int(worker)) for worker in workers), "the workers' end")
    assert list(demo.temporary.iterdir()) == []


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--rate=500", "between 0 and 100"),
        ("--database-url=mysql://localhost/demo", "must be a URL that begins with postgresql://"),
        ("--redis-url=redis://127.0.0.1:{unused_port}", "does not answer"),
    ],
)
def test_a_wrong_flag_ends_it_with_the_cause(tmp_path, flag, cause):
    with Demo(tmp_path, flag.format(unused_port=free_port())) as demo:
        assert demo.wait() == 2

    assert cause in demo.output
    assert "Traceback" not in demo.output
    assert list(demo.temporary.iterdir()) == []
