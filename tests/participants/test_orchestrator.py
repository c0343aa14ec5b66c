import time

from participants.chassis.faults import Kind
from participants.chassis.messages import Message
from participants.orchestrator.engine import changes, orchestrations
from participants.services import payment


def test_each_change_is_logged_as_old_and_new(services, caplog):
    caplog.set_level("INFO", "participants")
    services.start("order_fulfillment", process_payment=[Kind.REFUSE])
    services.run()

    assert [(change.old, change.new) for change in sorted(services.rows(changes))] == [
        ("new", "running reserve_inventory"),
        ("running reserve_inventory", "running process_payment"),
        ("running process_payment", "compensating reserve_inventory"),
        ("compensating reserve_inventory", "failed"),
    ]
    assert "running process_payment → compensating reserve_inventory" in caplog.text


def test_each_step_has_its_own_timeout(services):
    began = time.time()
    paying = services.start("order_fulfillment", process_payment=[Kind.SLOW])
    shipping = services.start("order_fulfillment", create_shipment=[Kind.SLOW])
    services.run()
    ended = time.time()

    deadlines = {row.saga_id: row.deadline for row in services.rows(orchestrations)}
    assert began + 25 <= deadlines[paying] <= ended + 25
    assert began + 35 <= deadlines[shipping] <= ended + 35


def test_a_step_that_times_out_is_compensated_too(services):
    saga_id = services.start("order_fulfillment", process_payment=[Kind.LOSE_REPLY])
    services.run(seconds=24)
    assert services.status(saga_id) == "running"
    assert services.effects(saga_id) == {"reservations": 1, "payments": 1}

    services.run(seconds=30)

    assert services.undos_run == ["process_payment", "reserve_inventory"]
    assert services.on("OrderFulfillmentFailed")[0].body["error"] == "process_payment did not answer within 25 s"
    assert [row.status for row in services.rows(payment.payments)] == ["refunded"]
    assert services.imbalances() == []


def test_a_success_after_its_timeout_does_not_revive_the_saga(services):
    saga_id = services.start("order_fulfillment", process_payment=[Kind.LOSE_REPLY, Kind.COMPENSATION_FAILS])
    services.run(seconds=60)
    assert services.status(saga_id) == "compensating"

    services.publish(Message("SagaStepCompleted", saga_id, {"saga_id": saga_id, "step_name": "process_payment"}))
    services.publish(*services.on("PaymentService.RefundPayment"))
    services.run()

    assert services.on("ShippingService.CreateShipment") == []
    assert services.status(saga_id) == "failed"
    assert services.imbalances() == []


def test_a_command_that_arrives_after_its_timeout_takes_no_money(services):
    saga_id = services.start("order_fulfillment", process_payment=[Kind.SLOW])
    services.run(seconds=60)

    assert services.status(saga_id) == "failed"
    assert services.rows(payment.payments) == []


def test_a_compensation_waits_for_the_answer_of_the_one_before(services):
    saga_id = services.start(
        "order_fulfillment", create_shipment=[Kind.REFUSE], process_payment=[Kind.COMPENSATION_FAILS]
    )
    services.run(seconds=120)

    assert services.status(saga_id) == "compensating"
    assert len(services.on("PaymentService.RefundPayment")) == 1
    assert services.on("InventoryService.ReleaseReservation") == []
