"""What a bulk retry makes of a step that answers with a failure, and of a consumer that is behind."""

import pytest

from saga_monitor.domain.states import BulkStatus
from saga_monitor.services.bulk_actions.control import start_bulk, step_errors
from saga_monitor.services.dead_letters.failures import StepError, step_error
from saga_monitor.services.dead_letters.queries import LetterFilter
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.models import DeadLetter
from tests.support.app import ORDER_WITH_DECLINES
from tests.support.store import OPERATOR

REVOKED = "declined: API key revoked"
COUNTS = ("recovered", "step_failed", "failed_again", "unconfirmed", "skipped", "waiting", "awaiting")


@pytest.fixture
def app(bare_app):
    bare_app.install(text=ORDER_WITH_DECLINES)
    return bare_app


def start(ids, **options):
    return start_bulk(active_definitions(fresh=True), OPERATOR, Selection(ids), **options)


def result(bulk):
    """Its status, and the counts that are not zero."""
    bulk.refresh_from_db()
    return bulk.status, {name: getattr(bulk, name) for name in COUNTS if getattr(bulk, name)}


def decline_where(app, is_declined, why=REVOKED):
    """Have payment answer each retry. `is_declined` gets the retry's number, from 1."""

    def answer(record):
        if is_declined(len(app.kafka.sent)):
            app.answer(record, "declined", why=why)
        else:
            app.answer(record, "paid")

    app.kafka.on_send = answer


def end_orders(app, completed, declined):
    for number in range(completed):
        app.kafka.produce("shipped", {"id": f"completed{number}"})
    for number in range(declined):
        for topic in ("declined", "free"):
            app.kafka.produce(topic, {"id": f"declined{number}"})
    app.ingest()


def test_a_declined_canary_halts_it_and_is_no_recovery(app):
    decline_where(app, lambda number: True)
    bulk = start(app.failed_charges(20))
    app.run_for(2)
    assert result(bulk) == (BulkStatus.HALTED, {"step_failed": 3, "waiting": 17})
    assert bulk.note == "The step answered a canary with a failure, so the rest were not sent."
    assert step_errors(active_definitions(), bulk) == [StepError("pay", REVOKED, 3)]
    assert LetterFilter(answer="failed").rows().count() == len(app.kafka.sent) == 3


def test_one_declined_canary_among_good_ones_halts_it(app):
    decline_where(app, lambda number: number == 2)
    bulk = start(app.failed_charges(6))
    app.run_for(2)
    assert result(bulk) == (BulkStatus.HALTED, {"recovered": 2, "step_failed": 1, "waiting": 3})


def test_it_halts_when_declines_begin_after_the_canary(app):
    decline_where(app, lambda number: number > 3)
    bulk = start(app.failed_charges(20), rate=4)
    app.run_for(4)
    assert result(bulk) == (BulkStatus.HALTED, {"recovered": 3, "step_failed": 5, "waiting": 12})
    assert bulk.note == "The step answered 5 of the last 5 letters with a failure, so the rest were not sent."


@pytest.mark.parametrize(
    ("declined_before", "usual_share", "status"), [(16, 0.4, BulkStatus.DONE), (1, 0.04, BulkStatus.HALTED)]
)
def test_the_same_declines_halt_it_only_where_they_are_not_usual(app, declined_before, usual_share, status):
    end_orders(app, completed=24, declined=declined_before)
    decline_where(app, lambda number: number % 2 == 0)
    bulk = start(app.failed_charges(30), canary=0)
    app.run_for(3)
    assert (result(bulk)[0], bulk.usual_failure_share) == (status, pytest.approx(usual_share))
    if status == BulkStatus.DONE:
        assert result(bulk)[1] == {"recovered": 15, "step_failed": 15}
    else:
        assert "far more than the usual 4%" in bulk.note


def test_a_late_decline_moves_from_unconfirmed_to_step_failed(app):
    bulk = start(app.failed_charges(1))
    app.run_for(1)
    app.skip(6)
    assert result(bulk)[1] == {"unconfirmed": 1}
    app.kafka.produce("declined", {"id": "o0"})
    app.run_for(0.25)
    assert result(bulk)[1] == {"step_failed": 1}


def test_a_steps_error_has_its_hidden_values_masked(app):
    decline_where(app, lambda number: True, why="card 4242424242 is blocked")
    bulk = start(app.failed_charges(1, card="4242424242"))
    app.run_for(1.5)
    result(bulk)
    [grouped] = step_errors(active_definitions(), bulk)
    for error in (grouped.error, step_error(active_definitions(), DeadLetter.objects.get())):
        assert error.endswith("is blocked")
        assert "4242" not in error


def test_a_letter_has_the_answer_that_closed_it(app):
    ids = [*app.failed_charges(3), *app.failed_refunds(1)]
    for number, topic in ((0, "paid"), (1, "declined"), (3, "refunded")):
        app.kafka.produce(topic, {"id": f"o{number}"})
    app.ingest()
    assert [DeadLetter.objects.get(pk=each).answer for each in ids] == ["completed", "failed", "", "compensated"]


@pytest.mark.parametrize(("topic", "outcome"), [("refund", "recovered"), ("free", "unconfirmed")])
def test_it_waits_for_a_consumer_that_is_behind(app, topic, outcome):
    ids = app.failed_refunds(3, topic=topic)
    service = app.kafka.add_group("service", [topic], app.confirm_refund if topic == "refund" else lambda record: None)
    service.per_poll = 0
    bulk = start(ids, canary=1)
    app.run_for(1)
    for _ in range(2):
        app.skip(30)
    assert result(bulk) == (BulkStatus.RUNNING, {"awaiting": 1, "waiting": 2})
    assert bulk.note == "It is waiting for the consumer group service, which has not yet read 1 of its retries."

    service.per_poll, service.commit_delay = None, 0
    for _ in range(2):
        app.run_for(2)
        app.skip(6)
    assert (*result(bulk), bulk.note) == (BulkStatus.DONE, {outcome: 3}, "")
    assert len(service.handled) == 3


def test_it_halts_on_silence_a_timeout_after_the_consumer_has_read_the_canary(app):
    ids = app.failed_refunds(3)
    service = app.kafka.add_group("service", ["refund"])
    service.running = False
    bulk = start(ids, canary=1)
    app.run_for(1)
    app.skip(30)
    service.running, service.commit_delay = True, 0
    app.skip(1)
    app.skip(4)
    assert result(bulk) == (BulkStatus.RUNNING, {"awaiting": 1, "waiting": 2})
    app.skip(1.5)
    assert result(bulk) == (BulkStatus.HALTED, {"unconfirmed": 1, "waiting": 2})


def test_it_waits_for_a_consumer_that_is_found_only_after_the_canary_was_sent(app):
    ids = app.failed_refunds(2)
    app.kafka.add_group("service", ["refund"]).running = False
    app.tracking = False
    bulk = start(ids, canary=1)
    app.run_for(1.5)
    app.tracking = True
    app.skip(30)
    assert result(bulk) == (BulkStatus.RUNNING, {"awaiting": 1, "waiting": 1})


def test_a_canary_with_no_reply_that_is_dead_lettered_once_it_is_read_halts_it(app):
    ids = app.failed_refunds(3, topic="free")
    service = app.kafka.add_group("service", ["free"], app.kafka.dead_letter)
    service.running = False
    bulk = start(ids, canary=1)
    app.run_for(1)
    app.skip(30)
    service.running = True
    app.run_for(0.5)
    assert result(bulk) == (BulkStatus.HALTED, {"failed_again": 1, "waiting": 2})
