"""The audit log says what came of each send, and who asked for it."""

import pytest

from saga_monitor.domain.roles import ActorKind, Role
from saga_monitor.domain.times import DAY
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.control import start_bulk
from saga_monitor.services.dead_letters.retry import retry_letter
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.outbox.outcomes import results_of_entries
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage, Saga
from tests.support.app import ORDER_WITH_DECLINES

SAGA = {"type": "order", "id": "a"}


@pytest.fixture
def app(bare_app):
    bare_app.install(text=ORDER_WITH_DECLINES)
    return bare_app


def outcomes():
    """List the outcome of each audit entry that asked for a send, oldest first."""
    results = results_of_entries(active_definitions(fresh=True), list(AuditEntry.objects.all()))
    return [results[entry_id].outcome for entry_id in sorted(results)]


def queue_in_a_bulk(app):
    app.kafka.on_send = app.confirm_refund
    bulk = f"/bulk-retries/{app.post('/bulk-retries', 202, ids=app.failed_refunds(1))['id']}"
    app.run_for(0.25)
    assert outcomes() == ["retrying"]
    return bulk


def remove_by_retention(app):
    app.kafka.produce("free", {"id": "o0"})
    for _ in range(3):
        app.skip(61)
    app.clock.now += 2 * DAY
    apply_retention(DAY)
    assert not DeadLetter.objects.exists()


def test_a_retry_that_a_cancel_called_off_was_not_sent(app):
    app.post(f"{queue_in_a_bulk(app)}/cancel", 200)
    app.run_for(1)
    assert (outcomes(), app.kafka.sent) == (["not_sent"], [])


def test_a_retry_that_was_paused_and_resumed_was_sent_once_and_retention_does_not_change_that(app):
    bulk = queue_in_a_bulk(app)
    app.post(f"{bulk}/pause", 200)
    assert outcomes() == ["not_sent"]
    app.post(f"{bulk}/resume", 200)
    app.run_for(1.5)
    assert (outcomes(), len(app.kafka.sent)) == (["not_sent", "recovered"], 1)

    remove_by_retention(app)
    assert outcomes() == ["not_sent", "sent"]
    assert set(OutboxMessage.objects.values_list("key", "value", "headers")) == {(None, None, None)}


def test_each_retry_of_a_letter_has_its_own_outcome(app):
    [letter] = app.failed_charges()
    for on_send in (app.kafka.dead_letter, lambda record: None, lambda record: app.answer(record, "declined")):
        app.kafka.on_send = on_send
        app.post(f"/dead-letters/{letter}/retry", 202, force=True, reason="checked")
        app.run_for(0.5)
        app.skip(6)
    assert outcomes() == ["failed_again", "unconfirmed", "step_failed"]


def test_an_attempt_that_came_while_a_retry_was_queued_is_not_that_retrys_failure(app):
    [letter] = app.failed_charges()
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.kafka.dead_letter(app.kafka.produce("pay", {"id": "o0"}))
    app.run_for(0.5)
    assert (len(app.kafka.sent), outcomes()) == (1, ["retrying"])
    app.kafka.produce("paid", {"id": "o0"})
    app.ingest()
    assert outcomes() == ["recovered"]


def resend_after(app, *topics):
    for topic in topics:
        app.kafka.produce(topic, {"id": "a"})
    app.ingest()
    app.skip(6)
    app.post("/resends", 202, step="pay", **SAGA)
    app.run_for(0.5)


@pytest.mark.parametrize(
    ("before", "after", "outcome"),
    [
        (["pay"], "paid", "recovered"),
        (["pay"], "declined", "step_failed"),
        (["pay"], "refunded", "unconfirmed"),
        (["pay"], "dead pay", "failed_again"),
        (["pay"], "dead refund", "unconfirmed"),
        (["paid", "lost", "refund"], "refunded", "recovered"),
        (["paid", "lost", "refund"], "paid", "unconfirmed"),
        (["paid", "lost", "refund"], "declined", "unconfirmed"),
        (["paid", "lost", "refund"], "dead refund", "failed_again"),
        (["paid", "lost", "refund"], "dead pay", "unconfirmed"),
    ],
)
def test_a_resends_outcome_heeds_its_direction(app, before, after, outcome):
    resend_after(app, *before)
    record = app.kafka.produce(after.removeprefix("dead "), {"id": "a"})
    if after.startswith("dead"):
        app.kafka.dead_letter(record)
    app.skip(6)
    assert outcomes() == [outcome]


def test_a_charge_that_was_resent_in_vain_does_not_make_the_resend_of_its_refund_unsafe(app):
    resend_after(app, "pay")
    resend_after(app, "refund")
    app.kafka.produce("refunded", {"id": "a"})
    app.ingest()
    assert (outcomes(), [record.topic for record in app.kafka.sent]) == (
        ["unconfirmed", "recovered"],
        ["pay", "refund"],
    )
    assert Saga.objects.count() == 1


def test_entries_tell_a_person_from_a_token_of_the_same_name_and_from_the_monitor(bare_app):
    app = bare_app
    app.install("auto_retry: {attempts: 1, backoff: 100ms, errors: timeout}")
    app.kafka.on_send = app.kafka.dead_letter
    ids = app.failed_refunds(4)
    app.failed_refunds(1, "timeout")
    person = Actor("operator-token", Role.OPERATOR)
    retry_letter(person, ids[0])
    start_bulk(active_definitions(), person, Selection([ids[1]]))
    app.post(f"/dead-letters/{ids[2]}/retry", 202)
    app.post("/bulk-retries", 202, ids=[ids[3]])
    app.run_for(1.5)

    retries = AuditEntry.objects.filter(action="retry", actor="operator-token")
    kinds = dict(retries.values_list("letter_id", "actor_kind"))
    assert [kinds[each] for each in ids] == [ActorKind.PERSON, ActorKind.PERSON, ActorKind.TOKEN, ActorKind.TOKEN]
    by_the_monitor = AuditEntry.objects.filter(action__in=("auto_retry", "bulk_halt"))
    assert set(by_the_monitor.values_list("action", "actor_kind")) == {
        ("auto_retry", ActorKind.SYSTEM),
        ("bulk_halt", ActorKind.SYSTEM),
    }
