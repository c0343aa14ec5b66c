import pytest

from saga_monitor.domain.times import HOUR, SECOND
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.dump_import import import_records
from saga_monitor.store.models import DeadLetter, Installation

POLICY = "auto_retry: {attempts: 3, backoff: 1s}"


def test_it_doubles_its_wait_and_then_poisons_the_letter_once(bare_app):
    bare_app.install(f"{POLICY}, poison_topic: graveyard")
    bare_app.kafka.on_send = lambda record: record.topic == "refund" and bare_app.kafka.dead_letter(record)
    [letter], began = bare_app.failed_refunds(1), bare_app.clock.now
    bare_app.run_for(10)
    assert [record.topic for record in bare_app.kafka.sent] == ["refund"] * 3 + ["graveyard"]
    waits = [
        (after - before) / SECOND
        for before, after in zip([began, *bare_app.kafka.sent_at], bare_app.kafka.sent_at[:3], strict=False)
    ]
    assert waits == pytest.approx([1.2, 2.2, 4.2], abs=0.3)
    assert dict(bare_app.kafka.sent[-1].headers)["kafka_dlt-exception-message"] == b"the provider is down"
    assert bare_app.status(letter) == "poisoned"

    bare_app.post(f"/dead-letters/{letter}/retry", 202)
    bare_app.run_for(3)
    assert (bare_app.status(letter), [record.topic for record in bare_app.kafka.sent[4:]]) == ("poisoned", ["refund"])


def test_it_stops_at_an_answer_and_never_repeats_a_retry_that_met_silence(bare_app):
    bare_app.install(POLICY)
    bare_app.kafka.on_send = lambda record: record.key == b"k0" and bare_app.confirm_refund(record)
    answered, silent = bare_app.failed_refunds(2)
    bare_app.run_for(14)
    assert (bare_app.status(answered), bare_app.status(silent), len(bare_app.kafka.sent)) == (
        "recovered",
        "unconfirmed",
        2,
    )


def test_it_is_off_unless_asked_for(app):
    app.failed_refunds(1)
    app.clock.now += HOUR
    app.run_for(2)
    assert app.kafka.sent == []


def test_it_sends_only_errors_that_match(bare_app):
    bare_app.install("auto_retry: {attempts: 3, backoff: 1s, errors: 'time(d )?out'}")
    bare_app.failed_refunds(1, "card expired")
    bare_app.failed_refunds(1, "it timed out")
    bare_app.run_for(2)
    assert [record.key for record in bare_app.kafka.sent] == [b"k1"]


def test_an_error_that_cannot_be_judged_in_time_is_left_to_a_person_who_is_told_why(bare_app):
    bare_app.install("auto_retry: {attempts: 3, backoff: 1s, errors: '^(a|aa)+$'}")
    bare_app.failed_refunds(1, "a" * 80 + "!")
    bare_app.failed_refunds(1, "aaa")
    bare_app.run_for(2)
    assert [record.key for record in bare_app.kafka.sent] == [b"k1"]
    [entry] = bare_app.get("/audit", action="skip_auto_retry")["items"]
    assert "the pattern ^(a|aa)+$ ran out of time" in entry["reason"]


@pytest.mark.parametrize(
    ("more", "topics"), [("", []), (", idempotent: true", ["paid"]), (", retry_to: for-shipping", ["for-shipping"])]
)
def test_it_sends_an_event_only_where_the_source_says_that_is_harmless(bare_app, more, topics):
    bare_app.install(POLICY + more)
    bare_app.kafka.dead_letter(bare_app.kafka.produce("paid", {"id": "a"}))
    bare_app.run_for(3)
    assert [record.topic for record in bare_app.kafka.sent] == topics


def test_it_leaves_what_is_older_than_the_store_imported_or_unsafe(bare_app):
    bare_app.install(POLICY)
    bare_app.failed_refunds(1)
    Installation.objects.update(created_at=bare_app.clock.now + 1)
    bare_app.kafka.produce("lost", {"id": "rolling-back"})
    bare_app.kafka.dead_letter(bare_app.kafka.produce("pay", {"id": "rolling-back"}))
    bare_app.ingest()
    bare_app.kafka.dead_letter(bare_app.kafka.produce("refund", {"id": "from-a-dump"}))
    import_records(active_definitions(fresh=True), "dump", bare_app.kafka.take_unread())
    bare_app.run_for(3)
    assert (bare_app.kafka.sent, list(DeadLetter.objects.values_list("status", flat=True))) == ([], ["open"] * 3)
