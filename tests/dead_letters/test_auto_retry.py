import pytest

from saga_monitor.domain.times import HOUR, SECOND
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.dump_import import import_records
from saga_monitor.store.models import DeadLetter, Installation

POLICY = "auto_retry: {attempts: 3, backoff: 1s}"


def test_it_doubles_its_wait_and_then_poisons_the_letter_once(bare_bench):
    bench = bare_bench
    bench.install(f"{POLICY}, poison_topic: graveyard")
    bench.service = lambda record: record.topic == "refund" and bench.dead_letter(record)
    [letter], began = bench.failed_refunds(1), bench.now
    bench.work(10)
    assert [record.topic for record in bench.sent] == ["refund"] * 3 + ["graveyard"]
    waits = [
        (after - before) / SECOND for before, after in zip([began, *bench.sent_at], bench.sent_at[:3], strict=False)
    ]
    assert waits == pytest.approx([1.2, 2.2, 4.2], abs=0.3)
    assert dict(bench.sent[-1].headers)["kafka_dlt-exception-message"] == b"the provider is down"
    assert bench.status(letter) == "poisoned"

    bench.post(f"/dead-letters/{letter}/retry", 202)
    bench.work(3)
    assert (bench.status(letter), [record.topic for record in bench.sent[4:]]) == ("poisoned", ["refund"])


def test_it_stops_at_an_answer_and_never_repeats_a_retry_that_met_silence(bare_bench):
    bench = bare_bench
    bench.install(POLICY)
    bench.service = lambda record: record.key == b"k0" and bench.refunding(record)
    answered, silent = bench.failed_refunds(2)
    bench.work(14)
    assert (bench.status(answered), bench.status(silent), len(bench.sent)) == ("recovered", "unconfirmed", 2)


def test_it_is_off_unless_asked_for(bench):
    bench.failed_refunds(1)
    bench.now += HOUR
    bench.work(2)
    assert bench.sent == []


def test_it_sends_only_errors_that_match(bare_bench):
    bench = bare_bench
    bench.install("auto_retry: {attempts: 3, backoff: 1s, errors: 'time(d )?out'}")
    bench.failed_refunds(1, "card expired")
    bench.failed_refunds(1, "it timed out")
    bench.work(2)
    assert [record.key for record in bench.sent] == [b"k1"]


@pytest.mark.parametrize(
    ("more", "topics"), [("", []), (", idempotent: true", ["paid"]), (", retry_to: for-shipping", ["for-shipping"])]
)
def test_it_sends_an_event_only_where_the_source_says_that_is_harmless(bare_bench, more, topics):
    bench = bare_bench
    bench.install(POLICY + more)
    bench.dead_letter(bench.produce("paid", {"id": "a"}))
    bench.work(3)
    assert [record.topic for record in bench.sent] == topics


def test_it_leaves_what_is_older_than_the_store_imported_or_unsafe(bare_bench):
    bench = bare_bench
    bench.install(POLICY)
    bench.failed_refunds(1)
    Installation.objects.update(created_at=bench.now + 1)
    bench.produce("lost", {"id": "rolling-back"})
    bench.dead_letter(bench.produce("pay", {"id": "rolling-back"}))
    bench.read()
    bench.dead_letter(bench.produce("refund", {"id": "from-a-dump"}))
    import_records(active_definitions(fresh=True), "dump", bench.take_unread())
    bench.work(3)
    assert (bench.sent, list(DeadLetter.objects.values_list("status", flat=True))) == ([], ["open"] * 3)
