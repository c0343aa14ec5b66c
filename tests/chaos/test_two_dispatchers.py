"""Two `work` processes share the outbox, and one of them dies in mid-send."""

import json
import signal
import subprocess
from collections import Counter

import pytest

from harness.chaos.failpoints import Failpoint
from harness.monitor import COMMAND
from harness.servers import wait_until
from tests.chaos.deployment import trapped_deployment


@pytest.fixture
def deployment(tmp_path, kafka, postgres, redis):
    with trapped_deployment(tmp_path, kafka, postgres, redis, work=2) as deployment:
        yield deployment


def dead_letters(deployment, *arguments):
    options = ["--url", deployment.monitor.url, "--token", deployment.api.headers["Authorization"].split()[1]]
    return subprocess.check_output([*COMMAND, "dead-letters", *arguments, *options], text=True)


def test_a_bulk_retry_from_the_command_line_sends_each_letter_once(deployment):
    ids = [f"saga-{number}" for number in range(40)]
    for saga_id in ids:
        deployment.dead_letter(saga_id, "release")
    group = json.loads(dead_letters(deployment, "groups", "--json"))
    assert group["count"] == len(ids)

    deployment.failpoints.arm(Failpoint.AFTER_PRODUCE, signal.SIGKILL)
    bulk = json.loads(dead_letters(deployment, "retry", "--group", group["id"], "--rate", "10", "--canary", "0"))
    wait_until(lambda: deployment.failpoints.caught(Failpoint.AFTER_PRODUCE), "a dispatcher's death")
    wait_until(lambda: len(deployment.records_in("release")) >= 2 * len(ids), "every retry", timeout=180, interval=1)
    deployment.wait_until_the_outbox_is_empty()
    assert Counter(json.loads(record.value())["id"] for record in deployment.records_in("release")) == dict.fromkeys(
        ids, 2
    )

    for saga_id in ids[3:]:
        deployment.send("released", {"id": saga_id})
    wait_until(lambda: deployment.api.read(f"/bulk-retries/{bulk['id']}")["recovered"] == len(ids) - 3, "the answers")
    assert json.loads(dead_letters(deployment, "groups", "--json"))["count"] == 3
    dead_letters(deployment, "resolve", "--group", group["id"], "--reason", "refunded by hand")
    assert dead_letters(deployment, "groups") == ""
    assert len(dead_letters(deployment, "list", "--status", "resolved").splitlines()) == 3


@pytest.mark.parametrize("point", [Failpoint.BEFORE_PRODUCE, Failpoint.AFTER_PRODUCE], ids=lambda point: point.name)
def test_a_resend_whose_dispatcher_dies_is_made_once(deployment, point):
    deployment.send("charge", {"id": "silent"})
    wait_until(lambda: (deployment.api.saga("payment", "silent") or {}).get("stuck"), "the stuck flag")
    deployment.failpoints.arm(point, signal.SIGKILL)
    asked = deployment.api.post("/resends", json={"type": "payment", "id": "silent"}).raise_for_status().json()
    wait_until(lambda: deployment.failpoints.caught(point), "a dispatcher's death")
    deployment.wait_until_the_outbox_is_empty()
    assert deployment.copies(asked["action_id"], "charge") == 1
