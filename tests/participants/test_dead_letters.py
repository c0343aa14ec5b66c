from random import Random

import pytest

from participants import fates
from participants.catalog import SAGAS
from participants.chassis.faults import Kind
from participants.chassis.messages import Message
from participants.services import inventory


def test_a_compensation_is_tried_again_after_1_2_and_4_seconds_and_then_dead_lettered(services):
    saga_id = services.start("order", create_shipment=[Kind.REFUSE], process_payment=[Kind.COMPENSATION_FAILS])
    services.run()
    tries_by_second = [len(services.undos_run)]
    for _ in range(8):
        services.run(seconds=1)
        tries_by_second.append(len(services.undos_run))

    assert tries_by_second == [1, 2, 2, 3, 3, 3, 3, 4, 4]
    (refund,), (letter,) = services.on("RefundPayment"), services.on("saga.dlq")
    assert letter.body == refund.ids | {
        "original_topic": "RefundPayment",
        "payload": refund.body,
        "error": "503 from the refund provider",
    }
    assert services.effects(saga_id) == {"reservations": 1, "payments": 1}


def test_the_task_saga_writes_its_letters_inline(services):
    services.start("task_assignment", send_notification=[Kind.REFUSE], assign_user=[Kind.COMPENSATION_FAILS])
    services.run(seconds=7)

    (failure,), (letter,) = services.on("notification.failed"), services.on("saga.compensation.failed")
    assert letter.body == failure.body | {
        "compensation_error": "Connection to users-db-2:5432 timed out",
        "requires_manual_intervention": True,
    }


@pytest.mark.parametrize("saga_type", SAGAS)
def test_a_letter_of_the_steady_traffic_succeeds_when_it_is_retried(services, saga_type):
    saga = SAGAS[saga_type]
    saga_id = services.controls.start(saga, fates.dead_lettered(saga, Random(saga_type)))
    services.run(seconds=7)
    letter = services.records[-1]
    assert letter.topic in ("saga.dlq", "saga.compensation.failed")
    assert services.status(saga_id) != "failed"

    value = letter.body.get("payload", letter.body)
    services.publish([record for record in services.records[:-1] if record.body.items() <= value.items()][-1])
    services.run()

    assert services.status(saga_id) == "failed"
    assert services.imbalances() == []


RESERVE = ("InventoryService.ReserveItems", "reserve_inventory")
PAY = ("PaymentService.ProcessPayment", "process_payment")
DEBIT = ("AccountService.DebitAccount", "debit_source")
ITEM = {"sku": "A-1", "quantity": 1}
TRANSFER = {"source_account": "acc-100", "destination_account": "acc-101"}


@pytest.mark.parametrize(
    ("command", "fields", "error"),
    [
        (RESERVE, {}, "missing required field `items`"),
        (RESERVE, {"items": [ITEM | {"quantity": -5}]}, "Expected `int` >= 1"),
        (RESERVE, {"items": [ITEM, ITEM | {"sku": "Z-0"}]}, "Not enough of Z-0"),
        (RESERVE, {"items": [ITEM | {"quantity": 1_000_001}]}, "Not enough of A-1"),
        (PAY, {"customer_id": "nobody", "amount": 1}, "nobody has no card"),
        (PAY, {"customer_id": "cus-10", "amount": "-1"}, "whole cents"),
        (PAY, {"customer_id": "cus-10", "amount": "1.005"}, "whole cents"),
        (PAY, {"customer_id": "cus-10", "amount": "NaN"}, "whole cents"),
        (PAY, {"customer_id": "cus-10", "amount": "lots"}, "Invalid decimal"),
        (DEBIT, TRANSFER | {"source_account": "acc-0", "amount": 1}, "no account acc-0"),
    ],
)
def test_a_bad_command_is_answered_with_a_failure(services, command, fields, error):
    topic, step = command
    services.publish(Message(topic, "s1", {"saga_id": "s1", "step_name": step, **fields}))
    services.run()

    (answer,) = services.records[1:]
    assert answer.topic == "SagaStepFailed"
    assert error in answer.body["error"]
    assert services.rows(inventory.reservations) == []
    assert services.imbalances() == []


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (b"", "Not a JSON object"),
        (b"\xff\x00", "Not a JSON object"),
        (b'{"saga_id": "\xff"}', "Not a JSON object"),
        (b"[1]", "Not a JSON object"),
        (b'{"a":' * 60 + b"1" + b"}" * 60, "levels deep"),
        (b'{"a":' * 100_000, "Not a JSON object"),
        (b'{"saga_id": "s1", "step_name": "dance"}', "Unknown step 'dance'"),
        (b'{"step_name": "reserve_inventory"}', "No usable saga_id"),
        (b'{"saga_id": "a\\u0000", "step_name": "reserve_inventory"}', "No usable saga_id"),
    ],
    ids=range(9),
)
def test_a_command_that_cannot_be_answered_is_dead_lettered(services, value, error):
    services.publish_bytes(RESERVE[0], value)
    services.run()

    (letter,) = services.records
    assert (letter.topic, letter.body["original_topic"]) == ("saga.dlq", RESERVE[0])
    assert error in letter.body["error"]


def test_text_that_the_database_cannot_hold_ends_in_a_failure_or_a_letter(services):
    body = {"saga_id": "s1", "step_name": RESERVE[1], "items": [ITEM | {"sku": "A\0"}]}
    services.publish(Message(RESERVE[0], "s1", body))
    services.run(seconds=7)

    assert [record.topic for record in services.records[1:]] in (["SagaStepFailed"], ["saga.dlq"])
    assert services.queue == []
