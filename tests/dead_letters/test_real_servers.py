import json
import re
import sqlite3
import subprocess
from contextlib import closing
from functools import partial
from pathlib import Path

import psycopg
import pytest

from harness.monitor import COMMAND, Monitor
from harness.outage import clear_outage
from harness.servers import Process, find_program, wait_until
from tests.support.payment_service import PaymentService, Reaction

SPRING = Path(__file__).with_name("spring")
CHARGES = """
version: 1
saga: order
id: id
steps:
  - {name: pay, timeout: 5s, started: charge, completed: charged, failed: declined}
"""
REFUNDS = """
version: 1
saga: order
id: id
steps:
  - {name: pay, completed: paid, compensating: [refund, payback], compensated: refunded}
dead_letters:
  - {topic: refund-dlt, format: spring}
  - {topic: payback-dlt, format: spring}
"""


def test_an_outage_is_cleared_with_each_refund_sent_once_though_work_is_killed(tmp_path, kafka, postgres, redis):
    stores = {"DATABASE_URL": postgres.create_database(), "REDIS_URL": redis.url}
    result = clear_outage(tmp_path, kafka, stores, letters=120, rate=30)
    assert result.group_sizes == [120, 3, 3, 3]
    assert (result.during_outage["status"], result.during_outage["failed_again"]) == ("halted", 3)
    assert result.sent_during_outage == 3
    assert (result.after_outage["status"], result.after_outage["recovered"]) == ("done", 120)
    assert (result.sent_after_outage, list(result.refunds.values()), result.still_open) == (120, [1] * 120, 9)


@pytest.mark.external
def test_lost_commands_are_resent_once_though_work_is_killed_and_unread_ones_are_left(make_deployment):
    deployment = make_deployment("servers")
    (deployment.definitions / "order.yaml").write_text(CHARGES)
    deployment.create("charge", "charged", "declined", "refund")
    deployment.start()
    api = deployment.api
    service = PaymentService(deployment.address, deployment.prefix, f"{deployment.prefix}payments")
    lost, unread = [f"lost-{number}" for number in range(60)], ["unread-0", "unread-1"]
    service.reaction = Reaction.DROP
    service.reactions = dict.fromkeys(unread, Reaction.BLOCK)
    for number, order in enumerate(lost + unread):
        deployment.send("charge", {"id": order}, partition=3 if order in unread else number % 3)
    request = {"filter": {"stuck": True}, "rate": 10}

    def full_preview():
        plan = api.post("/bulk-resends/preview", json=request).json()
        return plan if (plan["count"], plan["cautions"], plan["skipped"]) == (len(lost), 0, len(unread)) else None

    service.start()
    try:
        plan = wait_until(full_preview, "the lost commands to be stuck and known to be read", interval=1)
        assert [(each["risk"], each["count"]) for each in plan["risks"]] == [("not_consumed", len(unread))]
        service.reaction = Reaction.HANDLE
        path = f"/bulk-resends/{api.post('/bulk-resends', json=request | {'as_of': plan['as_of']}).json()['id']}"
        wait_until(lambda: len(service.books.charged) > 10, "the first charges")
        deployment.roles["work"][0].kill()
        deployment.monitor.start("work")
        wait_until(lambda: api.read(path)["status"] != "running", "the bulk re-send to end", timeout=240, interval=1)
        service.reactions.clear()
        wait_until(lambda: set(unread) <= set(service.books.charged), "the unread commands to be charged")
    finally:
        service.stop()
    bulk = api.read(path)
    assert (bulk["status"], bulk["recovered"], bulk["skipped_because"]) == ("done", len(lost), {"unsafe": len(unread)})
    assert service.books.charged == dict.fromkeys(lost + unread, 1)
    assert len(deployment.records_in("charge")) == 2 * len(lost) + len(unread)


@pytest.fixture
def spring_consumer(tmp_path):
    """The command that runs it."""
    maven, jars = find_program("mvn", install="Maven (Debian: maven)"), tmp_path / "jars"
    find_program("javac", install="a JDK, 17 or later (Debian: default-jdk-headless)")
    goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
    subprocess.run([maven, "-B", "-q", "-f", SPRING / "pom.xml", goal, f"-DoutputDirectory={jars}"], check=True)
    return ["java", "-XX:TieredStopAtLevel=1", "-cp", jars / "*", SPRING / "RefundConsumer.java"]


def check_that_a_class_with_fewer_fields_gets_the_original_back(deployment):
    """The consumer of `payback` drops the currency and even the saga's id, and fails twice."""
    value = b'{"id":  "b", "amount": 1.50, "currency": "JPY"}'
    deployment.send("paid", {"id": "b"})
    deployment.send("payback", value, key=b"b", partition=1, headers=[("__TypeId__", b"shop.Refund")])

    def open_letters(attempts):
        letters = deployment.api.items("/dead-letters", status="open")
        return [letter for letter in letters if letter["saga"] and letter["attempts"] == attempts]

    letter_ids = set()
    for attempts in (1, 2):
        [letter] = wait_until(partial(open_letters, attempts), f"attempt {attempts} of the letter")
        assert letter["saga"]["id"] == "b"
        letter_ids.add(letter["id"])
        assert deployment.api.post(f"/dead-letters/{letter['id']}/retry").status_code == 202
    [letter_id] = letter_ids
    wait_until(lambda: deployment.api.read(f"/dead-letters/{letter_id}")["status"] == "recovered", "its recovery")

    assert [message.value() for message in deployment.records_in("payback-dlt")] == [b'{"amount":1.5}'] * 2
    copies = [
        (each.partition(), each.key(), each.value(), each.headers()[0]) for each in deployment.records_in("payback")
    ]
    assert copies == [(1, b"b", value, ("__TypeId__", b"shop.Refund"))] * 3


@pytest.mark.external
def test_a_spring_consumer_accepts_the_retry_of_its_own_dead_letter(make_deployment, spring_consumer, tmp_path):
    deployment = make_deployment("sqlite")
    (deployment.definitions / "order.yaml").write_text(REFUNDS)
    deployment.create("paid", "refund", "refunded", "refund-dlt", "payback", "payback-dlt")
    key, value, refund = b"\x00\xff\xfe\x01", b'{"id":  "a", "amount": 1.50}', f"{deployment.prefix}refund"
    deployment.send("paid", {"id": "a"})
    deployment.send(
        "refund", value, key=key, partition=3, headers=[("trace", b"\xff\x00"), ("none", None), ("trace", b"2")]
    )
    topics = [refund, f"{refund}ed", f"{deployment.prefix}payback"]
    with Process([*spring_consumer, deployment.address, *topics], log=tmp_path / "spring.log") as service:
        deployment.start()
        [letter] = service.wait_for(lambda: list(deployment.api.items("/dead-letters")), "its dead letter", timeout=400)
        assert (letter["saga"]["id"], letter["original_topic"]) == ("a", refund)
        path = f"/dead-letters/{letter['id']}"
        assert "IllegalStateException: the provider is down" in deployment.api.read(f"{path}/preview")["trace"]

        options = ["--url", deployment.monitor.url, "--token", deployment.api.headers["Authorization"].split()[1]]

        def command(*arguments):
            return subprocess.run([*COMMAND, "dead-letters", *arguments, *options], capture_output=True, text=True)

        assert command("list").stdout.split("\t")[:4] == [str(letter["id"]), "open", "order/a", "pay"]
        retried = command("retry", str(letter["id"]), "--wait")
        assert (retried.returncode, json.loads(retried.stdout)["status"]) == (0, "recovered")
        refused = command("resolve", str(letter["id"]), "--reason", "late")
        assert (refused.returncode, refused.stderr) == (2, "Error: This letter is recovered already.\n")

        first, second = re.findall("GOT (.*)", service.output)
        [action] = deployment.api.items("/audit", action="retry")
        assert first == f"3 {key.hex()} {value.hex()} trace=ff00 none=null trace=32"
        assert second == f"{first} saga-monitor-action={action['id'].encode().hex()}"

        check_that_a_class_with_fewer_fields_gets_the_original_back(deployment)

        # A letter of unknown kind counts as an event, so its preview names the topic's consumer groups.
        deployment.send("refund-dlt", b"{}", headers=[("kafka_dlt-original-topic", refund.encode())])
        [orphan] = wait_until(
            lambda: list(deployment.api.items("/dead-letters", status="open")), "the letter with no saga"
        )

        def groups():
            return deployment.api.read(f"/dead-letters/{orphan['id']}/preview")["subscribers"]["consumer_groups"]

        assert wait_until(groups, "the consumer groups") == [f"{refund}-service"]


@pytest.mark.parametrize("store", ["sqlite", pytest.param("postgres", marks=pytest.mark.external)])
def test_the_database_refuses_to_change_the_audit_log(store, tmp_path, request):
    url = request.getfixturevalue("postgres").create_database() if store == "postgres" else None
    with Monitor(tmp_path, DATABASE_URL=url) as monitor:
        monitor.run("token", "create", "audited", "--role", "viewer")
    file = next((tmp_path / "data").glob("*.sqlite3"), None)
    with closing(psycopg.connect(url, autocommit=True) if url else sqlite3.connect(file)) as database:
        for statement in ("UPDATE monitor_action SET actor = 'another'", "DELETE FROM monitor_action"):
            with pytest.raises((psycopg.Error, sqlite3.Error), match="The audit log cannot be changed"):
                database.execute(statement)
        assert database.execute("SELECT count(*) FROM monitor_action").fetchone() == (1,)
