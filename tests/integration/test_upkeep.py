import signal

import pytest

from harness.servers import wait_until
from tests.support.deployment import PAYMENT

pytestmark = pytest.mark.slow


def test_sighup_activates_a_changed_definition_and_keeps_the_old_for_a_wrong_one(deployment):
    deployment.start_payments()
    deployment.send("reserved", {"id": "a", "order": "o1"})
    deployment.send("dead", {"topic": deployment.prefix + "charge", "value": {"id": "a", "order": "o1"}})
    wait_until(lambda: (deployment.api.saga("payment", "a") or {}).get("dead_letters"), "the saga and its letter")
    process = deployment.roles["work" if deployment.split else "up"][0]

    (deployment.definitions / "payment.yaml").write_text(PAYMENT + "stepz: []")
    process.signal(signal.SIGHUP)
    process.wait_for_output("the old ones stay in force")

    (deployment.definitions / "payment.yaml").write_text(PAYMENT.replace("id: id", "id: order"))
    process.signal(signal.SIGHUP)
    wait_until(lambda: list(deployment.api.sagas()) == [("payment", "o1")], "the rebuild")
    deployment.send("charged", {"order": "o1"})
    wait_until(lambda: deployment.api.saga("payment", "o1")["state"] == "completed", "ingest under the new definition")
    assert [letter["status"] for letter in deployment.api.items("/dead-letters")] == ["recovered"]


def test_retention_removes_an_ended_saga_and_a_late_record_does_not_begin_it_again(deployment):
    deployment.monitor.env["SAGA_MONITOR_RETENTION"] = "1s"
    deployment.start_payments()
    deployment.send("reserve", {"id": "open"})
    deployment.send("charged", {"id": "ended"})
    wait_until(lambda: deployment.monitor.metric("saga_completed_total") == 1, "the outcome")
    wait_until(lambda: list(deployment.api.sagas()) == [("payment", "open")], "retention")
    deployment.send("charge", {"id": "ended"})
    wait_until(lambda: deployment.monitor.metric("saga_monitor_records_total") == 3, "the late record")
    assert (deployment.monitor.metric("saga_started_total"), deployment.monitor.metric("saga_in_flight")) == (2, 1)
