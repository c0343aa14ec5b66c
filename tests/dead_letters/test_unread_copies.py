"""Nothing is sent while another copy of the record waits unread in Kafka, and the monitor says when it cannot tell."""

import json

import pytest

from saga_monitor.domain.frameworks import FRAMEWORKS
from saga_monitor.domain.retry_policy import Risk
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import HOUR
from saga_monitor.services.bulk_actions.retry_plan import preview_bulk
from saga_monitor.services.dead_letters.resend import preview_resend
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.models import DeadLetter, OutboxMessage, Saga
from tests.support.app import HIDDEN_GROUPS, ORDER
from tests.support.store import OPERATOR

SAGA = {"type": "order", "id": "a"}
REFUND = {"id": "o0"}
AUTO_RETRY = "auto_retry: {attempts: 1, backoff: 100ms}"


def stuck_behind_a_stopped_consumer(app, *, visible=True):
    payments = app.kafka.add_group("payments", ["pay"], lambda record: app.answer(record, "paid"))
    payments.running = False
    payments.visible = visible
    app.kafka.produce("pay", {"id": "a"})
    app.run_for(0.25)
    app.skip(6)
    return payments


def resend_assessment():
    _, preview = preview_resend(active_definitions(fresh=True), OPERATOR, Saga.objects.get())
    return preview.assessment


def test_a_stopped_consumer_charges_once_though_an_operator_presses_resend(app):
    payments = stuck_behind_a_stopped_consumer(app)
    refusal = app.post("/resends", 409, **SAGA)
    assert refusal["risks"] == ["not_consumed"]
    assert "payments has not read the record at pay, partition 0, offset 1." in refusal["detail"]
    payments.running = True
    app.run_for(1)
    assert (len(payments.handled), app.kafka.sent) == (1, [])


def test_a_record_that_was_read_and_not_answered_is_resent_with_no_caution(app):
    payments = stuck_behind_a_stopped_consumer(app)
    payments.running, payments.handle = True, lambda record: None
    app.run_for(2)
    assert (resend_assessment().risks, resend_assessment().caution) == ((), "")
    app.post("/resends", 202, **SAGA)
    app.run_for(2)
    assert len(payments.handled) == 2


def test_a_second_resend_is_refused_while_the_first_is_unread(app):
    payments = stuck_behind_a_stopped_consumer(app)
    app.post("/resends", 202, force=True, reason="the topic was purged", **SAGA)
    app.run_for(0.5)
    payments.running, payments.per_poll, payments.handle = True, 1, lambda record: None
    app.run_for(0.25)
    payments.running = False
    app.skip(6)
    refusal = app.post("/resends", 409, **SAGA)
    assert refusal["risks"] == ["unconfirmed", "not_consumed"]
    assert "offset 2." in refusal["detail"]


def test_a_second_retry_is_refused_while_the_first_is_unread(app):
    [letter] = app.failed_refunds()
    app.kafka.add_group("payments", ["refund"]).running = False
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.run_for(0.5)
    app.skip(6)
    assert app.post(f"/dead-letters/{letter}/retry", 409)["risks"] == ["unconfirmed", "not_consumed"]


@pytest.mark.parametrize("names_origin", [False, True])
def test_a_late_dead_letter_of_an_earlier_copy_does_not_pass_for_the_unread_retry(app, names_origin):
    [letter] = app.failed_refunds()
    repeat = app.kafka.produce("refund", REFUND)
    app.ingest()
    app.skip(6)
    payments = app.kafka.add_group("payments", ["refund"])
    payments.running = False
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.run_for(2)
    app.kafka.dead_letter(repeat, names_origin=names_origin)
    app.run_for(0.25)
    assert (len(app.kafka.sent), app.status(letter)) == (1, "open")
    assert app.post(f"/dead-letters/{letter}/retry", 409)["risks"] == ["not_consumed"]


def test_a_send_waits_for_fresh_offsets_and_is_called_off_by_a_group_that_was_unknown(app):
    app.tracking = False
    stuck_behind_a_stopped_consumer(app)
    app.post("/resends", 202, **SAGA)
    app.run_for(1)
    assert OutboxMessage.objects.get().state == OutboxState.QUEUED
    app.tracking = True
    app.run_for(0.5)
    message = OutboxMessage.objects.get()
    assert (app.kafka.sent, message.state) == ([], OutboxState.CANCELLED)
    assert "payments has not read" in message.problem


def test_a_send_does_not_wait_for_ever_for_offsets(app):
    app.tracking = False
    stuck_behind_a_stopped_consumer(app)
    app.post("/resends", 202, **SAGA)
    app.skip(59)
    app.run_for(0.5)
    assert app.kafka.sent == []
    app.run_for(1.5)
    assert len(app.kafka.sent) == 1


def test_a_copy_that_is_seen_to_be_read_holds_the_send_until_its_answer_could_be_seen(app):
    """The offsets are newer than the watermark at the dispatcher's first look, and the answer lies between them."""
    app.tracking = False
    payments = stuck_behind_a_stopped_consumer(app)
    app.post("/resends", 202, **SAGA)
    app.ingest()
    app.ingesting, app.tracking = False, True
    payments.running, payments.commit_delay = True, 0
    app.run_for(1)
    assert app.kafka.sent == []
    app.ingesting = True
    app.run_for(0.5)
    assert (app.kafka.sent, OutboxMessage.objects.get().state) == ([], OutboxState.CANCELLED)


def test_where_the_group_is_hidden_the_preview_cautions_and_the_send_goes(app):
    stuck_behind_a_stopped_consumer(app, visible=False)
    assessment = resend_assessment()
    assert assessment.risks == ()
    assert "may still be unread" in assessment.caution
    assert HIDDEN_GROUPS in assessment.caution
    assert "No consumer group" not in assessment.caution
    app.post("/resends", 202, **SAGA)
    app.run_for(2)
    assert len(app.kafka.sent) == 1


def test_a_bulk_preview_counts_the_letters_with_a_copy_that_cannot_be_checked(app):
    ids = app.failed_refunds(3)
    app.kafka.produce("refund", REFUND)
    app.ingest()
    app.skip(6)
    plan = preview_bulk(active_definitions(fresh=True), Selection(ids))
    assert (len(plan.order), plan.cautions) == (3, 1)


def test_a_named_consumer_decides_though_another_group_is_behind(bare_app):
    bare_app.install(text=ORDER.replace("name: pay,", "name: pay, consumer: payments,"))
    bare_app.kafka.add_group("analytics", ["pay"]).running = False
    payments = stuck_behind_a_stopped_consumer(bare_app)
    assert resend_assessment().risks == (Risk.NOT_CONSUMED,)
    payments.running, payments.handle = True, lambda record: None
    bare_app.run_for(2)
    assert resend_assessment().risks == ()


def test_the_event_before_a_command_is_judged_by_its_own_readers_and_not_by_the_steps_consumer(bare_app):
    bare_app.install(text=ORDER.replace("name: pay,", "name: pay, consumer: payments,"))
    bare_app.kafka.add_group("payments", ["pay"])
    orchestrator = bare_app.kafka.add_group("orchestrator", ["held"])
    orchestrator.running = False
    bare_app.kafka.produce("held", {"id": "a"})
    bare_app.ingest()
    bare_app.skip(6)
    assert "orchestrator has not read" in bare_app.post("/resends", 409, **SAGA)["detail"]
    orchestrator.running, orchestrator.commit_delay = True, 0
    bare_app.skip(1)
    assert resend_assessment().risks == ()


@pytest.mark.parametrize("is_known", [True, False], ids=["at its request", "only once it is queued"])
def test_an_automatic_retry_is_put_off_by_an_unread_copy_and_uses_up_no_attempt(bare_app, is_known):
    app = bare_app
    app.install(AUTO_RETRY)
    [letter] = app.failed_refunds()
    payments = app.kafka.add_group("payments", ["refund"])
    payments.running, app.tracking = False, is_known
    app.kafka.produce("refund", REFUND)
    app.skip(6)
    app.run_for(0.5)
    app.tracking = True
    app.run_for(2.5)
    assert (app.kafka.sent, app.status(letter)) == ([], "open")
    assert OutboxMessage.objects.count() == (0 if is_known else 1)

    payments.running, payments.commit_delay = True, 0
    app.run_for(4)
    assert (len(app.kafka.sent), DeadLetter.objects.get().auto_retries) == (1, 1)


def framework_letter(framework, *, names_origin):
    def build(record):
        origin = {framework.topic[0]: record.topic}
        if names_origin:
            origin |= {framework.partition[0]: str(record.partition), framework.offset[0]: str(record.offset)}
        return record.value, [*record.headers, *((name, text.encode()) for name, text in origin.items())]

    return build


def inline_letter(record):
    return json.loads(record.value) | {"why": "down"}, []


def wrapped_letter(record):
    return {"from": record.topic, "body": json.loads(record.value)}, []


def headers_letter(record):
    return record.value, [*record.headers, ("from", record.topic.encode())]


LETTER_FORMATS = {
    "headers": ("headers, original_topic: $headers.from", headers_letter),
    "inline": ("inline, added: [why]", inline_letter),
    "wrapped": ("wrapped, original_topic: from, original_value: body", wrapped_letter),
    "spring without offsets": ("spring", framework_letter(FRAMEWORKS["spring"], names_origin=False)),
    **{name: (name, framework_letter(framework, names_origin=True)) for name, framework in FRAMEWORKS.items()},
}


@pytest.mark.parametrize(("options", "build_letter"), LETTER_FORMATS.values(), ids=LETTER_FORMATS)
def test_a_retry_that_came_back_dead_can_be_repeated_at_once_though_commits_trail(bare_app, options, build_letter):
    app = bare_app
    app.install(text=ORDER.replace("format: spring", f"format: {options}"))

    def dead_letter(record):
        value, headers = build_letter(record)
        app.kafka.produce("dead", value, record.key, headers)

    payments = app.kafka.add_group("payments", ["pay"], dead_letter)
    payments.commit_delay = HOUR
    app.kafka.produce("pay", {"id": "a"})
    app.run_for(0.25)
    letter = DeadLetter.objects.get().pk
    for _ in range(2):
        app.post(f"/dead-letters/{letter}/retry", 202)
        app.run_for(0.5)
    assert (len(payments.handled), DeadLetter.objects.get().attempts) == (3, 3)

    # The same trailing commits do stop a retry while a copy has not come back.
    payments.running = False
    app.kafka.produce("pay", {"id": "a"})
    app.run_for(0.25)
    assert app.post(f"/dead-letters/{letter}/retry", 409)["risks"] == ["not_consumed"]


def test_a_letter_that_names_no_copy_is_put_down_to_one_that_was_read_before_an_older_unread_one(bare_app):
    app = bare_app
    app.install(text=ORDER.replace("format: spring", "format: inline, added: [why]"))
    payments = app.kafka.add_group(
        "payments", ["pay"], lambda record: app.kafka.produce("dead", inline_letter(record)[0])
    )
    payments.blocked, payments.commit_delay = {0}, 0
    for partition in (0, 1):
        app.kafka.produce("pay", {"id": "a"}, partition=partition)
    app.run_for(0.25)
    assert "partition 0" in app.post(f"/dead-letters/{DeadLetter.objects.get().pk}/retry", 409)["detail"]


def test_a_retry_of_an_event_is_refused_while_a_duplicate_of_the_event_is_unread(app):
    shipping = app.kafka.add_group("shipping", ["paid"], app.kafka.dead_letter)
    shipping.per_poll = 1
    for _ in range(2):
        app.kafka.produce("paid", {"id": "a"})
    app.run_for(0.25)
    path = f"/dead-letters/{DeadLetter.objects.get().pk}/retry"
    assert app.post(path, 409)["risks"] == ["not_consumed"]
    app.run_for(0.25)
    app.post(path, 202)
