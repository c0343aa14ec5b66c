import signal

from harness.servers import wait_until
from tests.integration.conftest import PAYMENT


def test_sighup_puts_a_changed_definition_in_force_and_keeps_the_old_for_a_wrong_one(world):
    world.start_payments()
    world.send("reserved", {"id": "a", "order": "o1"})
    world.send("dead", {"topic": world.prefix + "charge", "value": {"id": "a", "order": "o1"}})
    wait_until(lambda: (world.api.saga("payment", "a") or {}).get("dead_letters"), "the saga and its letter")
    process = world.roles["work" if world.split else "up"][0]

    (world.definitions / "payment.yaml").write_text(PAYMENT + "stepz: []")
    process.signal(signal.SIGHUP)
    process.wait_for_output("the old ones stay in force")

    (world.definitions / "payment.yaml").write_text(PAYMENT.replace("id: id", "id: order"))
    process.signal(signal.SIGHUP)
    wait_until(lambda: list(world.api.sagas()) == [("payment", "o1")], "the rebuild")
    world.send("charged", {"order": "o1"})
    wait_until(lambda: world.api.saga("payment", "o1")["state"] == "completed", "ingest under the new definition")
    assert [letter["status"] for letter in world.api.items("/dead-letters")] == ["recovered"]


def test_retention_removes_an_ended_saga_and_a_late_record_does_not_begin_it_again(world):
    world.monitor.env["SAGA_MONITOR_RETENTION"] = "1s"
    world.start_payments()
    world.send("reserve", {"id": "open"})
    world.send("charged", {"id": "ended"})
    wait_until(lambda: world.monitor.metric("saga_completed_total") == 1, "the outcome")
    wait_until(lambda: list(world.api.sagas()) == [("payment", "open")], "retention")
    world.send("charge", {"id": "ended"})
    wait_until(lambda: world.monitor.metric("saga_monitor_records_total") == 3, "the late record")
    assert (world.monitor.metric("saga_started_total"), world.monitor.metric("saga_in_flight")) == (2, 1)
