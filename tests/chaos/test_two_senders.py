"""Two `work` processes share the outbox, and one of them dies in mid-send."""

import json
import signal
import subprocess
from collections import Counter

import pytest

from harness.chaos.traps import Point
from harness.monitor import COMMAND
from harness.servers import wait_until
from tests.chaos.scenes import scene


@pytest.fixture
def world(tmp_path, kafka, postgres, redis):
    with scene(tmp_path, kafka, postgres, redis, work=2) as world:
        yield world


def dead_letters(world, *arguments):
    options = ["--url", world.monitor.url, "--token", world.api.headers["Authorization"].split()[1]]
    return subprocess.check_output([*COMMAND, "dead-letters", *arguments, *options], text=True)


def test_a_bulk_retry_from_the_command_line_sends_each_letter_once(world):
    ids = [f"saga-{number}" for number in range(40)]
    for saga_id in ids:
        world.dead_letter(saga_id, "release")
    group = json.loads(dead_letters(world, "groups", "--json"))
    assert group["count"] == len(ids)

    world.traps.arm(Point.AFTER_PRODUCE, signal.SIGKILL)
    bulk = json.loads(dead_letters(world, "retry", "--group", group["id"], "--rate", "10", "--canary", "0"))
    wait_until(lambda: world.traps.caught(Point.AFTER_PRODUCE), "a sender's death")
    wait_until(lambda: len(world.records_in("release")) >= 2 * len(ids), "every retry", timeout=180, interval=1)
    world.wait_until_no_send_is_under_way()
    assert Counter(json.loads(record.value())["id"] for record in world.records_in("release")) == dict.fromkeys(ids, 2)

    for saga_id in ids[3:]:
        world.send("released", {"id": saga_id})
    wait_until(lambda: world.api.read(f"/bulk-retries/{bulk['id']}")["recovered"] == len(ids) - 3, "the answers")
    assert json.loads(dead_letters(world, "groups", "--json"))["count"] == 3
    dead_letters(world, "resolve", "--group", group["id"], "--reason", "refunded by hand")
    assert dead_letters(world, "groups") == ""
    assert len(dead_letters(world, "list", "--status", "resolved").splitlines()) == 3


@pytest.mark.parametrize("point", [Point.BEFORE_PRODUCE, Point.AFTER_PRODUCE], ids=lambda point: point.name)
def test_a_resend_whose_sender_dies_is_made_once(world, point):
    world.send("charge", {"id": "silent"})
    wait_until(lambda: (world.api.saga("payment", "silent") or {}).get("stuck"), "the stuck flag")
    world.traps.arm(point, signal.SIGKILL)
    asked = world.api.post("/resends", json={"type": "payment", "id": "silent"}).raise_for_status().json()
    wait_until(lambda: world.traps.caught(point), "a sender's death")
    world.wait_until_no_send_is_under_way()
    assert world.copies(asked["action_id"], "charge") == 1
