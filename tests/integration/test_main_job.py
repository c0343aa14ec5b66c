import json
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from harness.monitor import Monitor
from harness.servers import wait_until
from tests.support.deployment import TOPICS

pytestmark = pytest.mark.slow


def socket(deployment, query=""):
    headers = {"Authorization": deployment.api.headers["Authorization"]}
    return connect(f"ws://127.0.0.1:{deployment.monitor.port}/ws/live{query}", additional_headers=headers)


def next_saga(live, wanted):
    while True:
        for saga in json.loads(live.recv(120)).get("sagas", ()):
            if wanted(saga):
                return saga


def test_a_saga_gets_stuck_with_no_traffic_and_moves_on_when_its_step_answers(deployment):
    deployment.start_payments()
    with socket(deployment, "?id=a") as live:
        deployment.send("charge", {"id": "other"})
        deployment.send("charge", {"id": "a"})
        assert next_saga(live, lambda saga: True) == {
            "type": "payment",
            "id": "a",
            "state": "pending",
            "stuck": False,
            "steps": {"reserve": "completed", "charge": "executing"},
            "dead_letters": 0,
            "findings": [],
        }
        assert next_saga(live, lambda saga: saga["stuck"])["state"] == "pending"
        assert ("payment", "a") in deployment.api.sagas(stuck="true")
        deployment.send("charged", {"id": "a"})
        assert next_saga(live, lambda saga: not saga["stuck"])["state"] == "completed"
    wait_until(lambda: deployment.monitor.metric("saga_completed_total") == 1, "the outcome to be counted")
    assert deployment.monitor.metric("saga_step_duration_seconds_sum", step="charge") > 2
    with pytest.raises(InvalidStatus, match="403"):
        connect(f"ws://127.0.0.1:{deployment.monitor.port}/ws/live")


def test_a_late_topic_is_picked_up_and_an_unreadable_record_holds_up_nothing(deployment):
    deployment.start_payments([topic for topic in TOPICS if topic != "reserved"])
    deployment.create("reserved")
    deployment.send("reserved", b"\x00\xff{", partition=1)
    deployment.send("reserved", {"id": "a/b\x00"}, partition=1)
    saga = wait_until(lambda: deployment.api.saga("payment", "a/b\x00"), "the saga")
    assert (saga["id"], saga["steps"]["reserve"]) == ("a/b\x00", "completed")
    [unreadable] = deployment.monitor.api_as("viewer").items("/unreadable")
    assert (unreadable["partition"], unreadable["offset"], unreadable["value"]) == (1, 0, None)
    assert unreadable["reason"]


def test_operators_who_retry_together_cause_one_exact_send_and_the_answer_closes_the_letter(deployment):
    deployment.start_payments()
    original = b'{"id":"a",  "amount": 1.50, "card": "4242424242"}'
    headers = [("trace", b"\xff\x00"), ("empty", None), ("trace", b"2")]
    deployment.send("reserved", {"id": "a"})
    deployment.send("declined", {"id": "a", "why": "no funds"})
    deployment.send("release", original, key=b"\x00k", headers=headers, partition=3)
    letter = {"topic": deployment.prefix + "release", "value": json.loads(original), "error": "4242424242 refused"}
    deployment.send("dead", letter)
    wait_until(lambda: len((deployment.api.saga("payment", "a") or {}).get("events", ())) == 4, "the records")
    [letter] = deployment.api.items("/dead-letters")
    assert (letter["status"], letter["step"], letter["error"]) == ("open", "reserve", "[redacted] refused")

    with ThreadPoolExecutor(6) as pool:
        answers = list(
            pool.map(lambda _: deployment.api.post(f"/dead-letters/{letter['id']}/retry", json={}), range(6))
        )
    assert sorted(answer.status_code for answer in answers) == [202, 409, 409, 409, 409, 409]
    [action] = (each for each in deployment.api.items("/audit") if each["action"] == "retry")
    wait_until(lambda: len(deployment.records_in("release")) == 2, "the retry")
    assert deployment.api.read(f"/dead-letters/{letter['id']}")["status"] == "retrying"

    deployment.send("released", {"id": "a"})
    wait_until(lambda: deployment.api.read(f"/dead-letters/{letter['id']}")["status"] == "recovered", "the recovery")
    saga = deployment.api.saga("payment", "a")
    assert (saga["state"], saga["dead_letters"]) == ("failed", 0)
    assert "4242424242" not in json.dumps(saga)
    _, retry = deployment.records_in("release")
    assert (retry.partition(), retry.key(), retry.value()) == (3, b"\x00k", original)
    assert retry.headers() == [*headers, ("saga-monitor-action", action["id"].encode())]


def test_sigterm_stops_every_role_cleanly(deployment):
    deployment.start_payments()
    assert httpx.get(f"{deployment.monitor.url}/api/v1/sagas").status_code == 401
    for process in (process for processes in deployment.roles.values() for process in processes):
        assert process.stop(signal.SIGTERM) == 0
        assert "Traceback" not in process.output


def test_monitors_that_share_a_redis_do_not_hear_each_other(make_deployment, postgres, tmp_path):
    deployment = make_deployment("servers")
    deployment.start_payments()
    settings = {name.removeprefix("SAGA_MONITOR_"): value for name, value in deployment.monitor.env.items()}
    other_store = {"DATABASE_URL": postgres.create_database(), "TOPIC_PREFIX": f"{deployment.prefix}other."}
    deployment.create("other.reserve")
    with Monitor(tmp_path / "other", **settings | other_store) as other, socket(deployment) as live:
        other.start("up")
        deployment.send("other.reserve", {"id": "theirs"})
        wait_until(other.api.sagas, "the other monitor's saga")
        deployment.send("reserve", {"id": "ours"})
        assert next_saga(live, lambda saga: True)["id"] == "ours"
