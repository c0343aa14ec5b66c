import json
import socket
import time

import psycopg
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from harness.servers import wait_until
from saga_monitor.web.live.protocol import STALL_SECONDS
from tests.chaos.deployment import trapped_deployment

PAST_THE_SESSION_TIMEOUT = 12


@pytest.fixture(scope="module")
def deployment(tmp_path_factory, kafka, postgres, redis):
    with trapped_deployment(tmp_path_factory.mktemp("pressure"), kafka, postgres, redis) as deployment:
        yield deployment


def begin_sagas(deployment, ids):
    for saga_id in ids:
        deployment.producer.produce(deployment.prefix + "reserve", json.dumps({"id": saga_id}).encode())
    assert deployment.producer.flush(120) == 0


def members(deployment):
    """Of the monitor's consumer group, each with its partitions. One that left and came back has a new id."""
    admin = deployment.kafka.admin()
    ids = [group.group_id for group in admin.list_consumer_groups().result().valid]
    groups = [found.result() for found in admin.describe_consumer_groups(ids).values()] if ids else []
    held = {
        member.member_id: {(each.topic, each.partition) for each in member.assignment.topic_partitions}
        for group in groups
        for member in group.members
    }
    return {id_: partitions for id_, partitions in held.items() if (deployment.prefix + "reserve", 0) in partitions}


def test_a_blocked_database_pauses_the_consumer_which_keeps_its_partitions_and_loses_nothing(deployment):
    # More than the batch that is being written, the full one that waits, and the client's own queue.
    ids = [f"blocked-{number}" for number in range(25_000)]
    before = wait_until(lambda: members(deployment), "the consumer group")
    with psycopg.connect(deployment.monitor.env["SAGA_MONITOR_DATABASE_URL"]) as blocker:
        blocker.execute("LOCK monitor_record IN EXCLUSIVE MODE")
        begin_sagas(deployment, ids)
        waiting = "SELECT 1 FROM pg_locks WHERE relation = 'monitor_record'::regclass AND NOT granted"
        wait_until(lambda: blocker.execute(waiting).fetchone(), "the writer to be blocked")
        deployment.ingest.wait_for_output("reading is paused")
        time.sleep(PAST_THE_SESSION_TIMEOUT)
        assert members(deployment) == before
        assert deployment.monitor.metric("saga_monitor_lag_records") == len(ids)
        assert "behind" in deployment.monitor.problems()[0]

    wait_until(
        lambda: not deployment.monitor.metric("saga_monitor_lag_records"), "the backlog", timeout=240, interval=0.5
    )
    assert members(deployment) == before
    assert deployment.monitor.metric("saga_monitor_records_total") == len(ids)
    assert deployment.monitor.metric("saga_started_total") == len(ids)


def test_a_client_that_never_reads_gets_resync_and_holds_up_no_other(deployment):
    url = f"ws://127.0.0.1:{deployment.monitor.port}/ws/live"
    options = {"additional_headers": {"Authorization": deployment.api.headers["Authorization"]}, "ping_interval": None}
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", deployment.monitor.port))
    # Long ids fill the kernel's buffers with fewer sagas.
    ids = [f"{number:0500}" for number in range(40_000)]
    connected_at = time.monotonic()
    with connect(url, sock=narrow, max_queue=1, **options) as deaf, connect(url, **options) as keen:
        for start in range(0, len(ids), 5000):
            unheard = set(ids[start : start + 5000])
            begin_sagas(deployment, unheard)
            while unheard:
                message = json.loads(keen.recv(120))
                unheard -= {saga["id"] for saga in message.get("sagas", ())}
                if message.get("resync"):
                    # Right too, on a machine so busy that a process seemed to have died.
                    unheard = {each for each in unheard if not deployment.api.saga("payment", each)}

        heard, resyncs = set(), 0
        deployment.send("reserve", {"id": "last"})
        while "last" not in heard or not resyncs:
            try:
                message = json.loads(deaf.recv(120))
            except ConnectionClosed:
                # Right too, on a machine so busy that the client has been deaf for that long.
                assert time.monotonic() - connected_at > STALL_SECONDS
                break
            heard |= {saga["id"] for saga in message.get("sagas", ())}
            resyncs += message == {"resync": True}
    assert len(heard) < len(ids), "the server kept everything for a client that did not read"
