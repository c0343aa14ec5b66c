import time

from participants.chassis.faults import Kind
from participants.chassis.messages import Message
from participants.orchestrator.engine import changes, orchestrations
from participants.services import payment


def test_each_change_is_logged_as_old_and_new(bench, caplog):
    caplog.set_level("INFO", "participants")
    bench.start("order_fulfillment", process_payment=[Kind.REFUSE])
    bench.run()

    assert [(change.old, change.new) for change in sorted(bench.rows(changes))] == [
        ("new", "running reserve_inventory"),
        ("running reserve_inventory", "running process_payment"),
        ("running process_payment", "compensating reserve_inventory"),
        ("compensating reserve_inventory", "failed"),
    ]
    assert "running process_payment → compensating reserve_inventory" in caplog.text


def test_each_step_has_its_own_timeout(bench):
    began = time.time()
    paying = bench.start("order_fulfillment", process_payment=[Kind.SLOW])
    shipping = bench.start("order_fulfillment", create_shipment=[Kind.SLOW])
    bench.run()
    ended = time.time()

    deadlines = {row.saga_id: row.deadline for row in bench.rows(orchestrations)}
    assert began + 25 <= deadlines[paying] <= ended + 25
    assert began + 35 <= deadlines[shipping] <= ended + 35


def test_a_step_that_times_out_is_undone_too(bench):
    saga_id = bench.start("order_fulfillment", process_payment=[Kind.LOSE_REPLY])
    bench.run(seconds=24)
    assert bench.status(saga_id) == "running"
    assert bench.effects(saga_id) == {"reservations": 1, "payments": 1}

    bench.run(seconds=30)

    assert bench.undos_run == ["process_payment", "reserve_inventory"]
    assert bench.on("OrderFulfillmentFailed")[0].body["error"] == "process_payment did not answer within 25 s"
    assert [row.status for row in bench.rows(payment.payments)] == ["refunded"]
    assert bench.imbalances() == []


def test_a_success_after_its_timeout_does_not_revive_the_saga(bench):
    saga_id = bench.start("order_fulfillment", process_payment=[Kind.LOSE_REPLY, Kind.COMPENSATION_FAILS])
    bench.run(seconds=60)
    assert bench.status(saga_id) == "compensating"

    bench.publish(Message("SagaStepCompleted", saga_id, {"saga_id": saga_id, "step_name": "process_payment"}))
    bench.publish(*bench.on("PaymentService.RefundPayment"))
    bench.run()

    assert bench.on("ShippingService.CreateShipment") == []
    assert bench.status(saga_id) == "failed"
    assert bench.imbalances() == []


def test_a_command_that_arrives_after_its_timeout_takes_no_money(bench):
    saga_id = bench.start("order_fulfillment", process_payment=[Kind.SLOW])
    bench.run(seconds=60)

    assert bench.status(saga_id) == "failed"
    assert bench.rows(payment.payments) == []


def test_a_compensation_waits_for_the_answer_of_the_one_before(bench):
    saga_id = bench.start("order_fulfillment", create_shipment=[Kind.REFUSE], process_payment=[Kind.COMPENSATION_FAILS])
    bench.run(seconds=120)

    assert bench.status(saga_id) == "compensating"
    assert len(bench.on("PaymentService.RefundPayment")) == 1
    assert bench.on("InventoryService.ReleaseReservation") == []
