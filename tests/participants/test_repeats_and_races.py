from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from harness.ground_truth import books
from participants import fates
from participants.catalog import SAGAS
from participants.chassis.delivery import Delivery, attempt
from participants.chassis.faults import Kind
from participants.services import bookings, notification, payment
from participants.traffic import Traffic


def test_a_repeated_command_has_no_second_effect_and_gets_the_first_answer(bench):
    bench.start("order")
    bench.run()
    bench.publish(*bench.on("ProcessPayment"))
    bench.run()

    first, second = bench.on("PaymentProcessed")
    assert first == second
    assert len(bench.rows(payment.payments)) == 1
    assert len(bench.on("CreateShipment")) == 1


def test_a_refused_command_stays_refused_when_it_could_now_succeed(bench):
    bench.start("order", process_payment=[Kind.REFUSE])
    bench.run()
    bench.controls.switch_all_off()
    bench.publish(*bench.on("ProcessPayment"))
    bench.run()

    assert [answer.body["reason"] for answer in bench.on("PaymentFailed")] == ["Card declined"] * 2
    assert bench.rows(payment.payments) == []


def test_a_repeated_compensation_gives_the_money_back_once(bench):
    bench.start("bank_transfer", create_transfer_record=[Kind.REFUSE])
    bench.run()
    bench.publish(*bench.on("AccountService.CreditAccount"))
    bench.run()

    assert len(bench.on("SagaCompensationCompleted")) == 2
    assert len(bench.on("BankTransferFailed")) == 1
    assert bench.imbalances() == []


@pytest.mark.parametrize("saga_type", SAGAS)
@pytest.mark.parametrize("faults", [[], [Kind.REFUSE]], ids=["completed", "failed"])
def test_every_record_again_in_reverse_changes_nothing(bench, saga_type, faults):
    bench.start(saga_type, **{SAGAS[saga_type].steps[-1].step: faults})
    bench.run()
    before = [bench.read(book) for book in (books.statuses, books.steps, books.effects)]
    for record in bench.records[::-1]:
        bench.publish(record)
    bench.run()

    assert [bench.read(book) for book in (books.statuses, books.steps, books.effects)] == before
    assert bench.imbalances() == []


def test_an_undo_that_overtakes_its_command_keeps_it_from_taking_effect(bench):
    saga_id = bench.start("travel_booking", book_flight=[Kind.SLOW], book_hotel=[Kind.REFUSE])
    bench.run()
    assert len(bench.on("flight.cancelled")) == 1
    assert bench.status(saga_id) == "failed"

    bench.run(seconds=45)

    assert bench.rows(bookings.flight.bookings) == []
    assert [answer.body["reason"] for answer in bench.on("flight.refused")] == ["Cancelled before it began"]
    assert bench.imbalances() == []


def test_a_confirmation_that_was_sent_is_taken_back_by_a_notice(bench):
    bench.start("order_fulfillment", send_confirmation=[Kind.LOSE_REPLY])
    bench.run(seconds=60)

    subjects = sorted(notice.subject for notice in bench.rows(notification.notices))
    assert subjects == ["Your order is on its way", "Your order was cancelled"]


def test_copies_of_a_command_on_several_workers_at_once_charge_once(bench):
    saga = SAGAS["order"]
    bench.start("order", process_payment=[Kind.SLOW])
    bench.run()
    bench.controls.switch_all_off()
    (task,) = bench.queue
    delivery = Delivery(task.delivery.message, bench.now)

    with ThreadPoolExecutor(8) as workers:
        tries = [workers.submit(attempt, bench.engine, saga, task.handler, delivery, bench.now) for _ in range(8)]

    assert [each.result() for each in tries] == [[]] * 8
    assert len(bench.rows(payment.payments)) == 1


@pytest.mark.parametrize("seed", range(2))
def test_in_any_order_every_saga_ends_and_the_books_balance(bench, seed):
    bench.random = Random(seed)
    traffic = Traffic(bench.controls, {fates.refused: 2, fates.repeated: 2, fates.hangs: 1}, seed)
    for _ in range(25):
        traffic.start_one()
    bench.run(seconds=60)

    assert {status for _, status in bench.read(books.statuses).values()} == {"completed", "failed"}
    assert bench.imbalances() == []
