from saga_monitor.domain.states import Resolution
from saga_monitor.domain.times import DAY
from saga_monitor.services.dead_letters.resolve import resolve_letter, resolve_saga
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.store import metrics
from saga_monitor.store.models import AuditEntry, DeadLetter, Saga, SearchTerm, StoredRecord
from tests.support.builders import letter, record, story
from tests.support.store import OPERATOR

HAPPY = "reserve reserved charge charged mail mailed ship shipped"


def age(store, days):
    store.wait(days * 86_400)
    store.wait(2)
    while apply_retention(30 * DAY):
        pass


def test_only_what_has_ended_and_has_no_open_letter_goes(store):
    store.feed(story(HAPPY, id="ended", order="o1"))
    store.feed(story("reserve", id="open"))
    store.feed(story(HAPPY + " reserve!", id="lettered"))
    store.feed(story("reserve reserve!", id="resolved"))
    store.feed([record("audit", id="no signal"), record("reserve", raw=b"{"), letter("elsewhere", 1)])
    resolve_saga(OPERATOR, "order", "resolved", "by hand")
    age(store, 29)
    assert Saga.objects.count() == 5
    counters = metrics.read_counters([metrics.SAGAS, metrics.RECORDS])

    age(store, 2)
    assert sorted(Saga.objects.values_list("external_id", flat=True)) == ["lettered", "open"]
    assert (StoredRecord.objects.count(), DeadLetter.objects.count(), SearchTerm.objects.count()) == (11, 2, 0)
    assert (AuditEntry.objects.count(), store.counter(metrics.SAGAS_BY_STATE)) == (1, 2)
    assert metrics.read_counters([metrics.SAGAS, metrics.RECORDS]) == counters

    for each in DeadLetter.objects.all():
        resolve_letter(OPERATOR, each.pk, "seen")
    age(store, 31)
    assert (list(store.sagas()), StoredRecord.objects.count(), DeadLetter.objects.count()) == (
        [("order", "open")],
        1,
        0,
    )


def test_retention_counts_from_the_last_record_stored_and_not_from_its_timestamp(store):
    store.feed(story(HAPPY))
    age(store, 29)
    store.feed(story("audit"))
    age(store, 29)
    assert store.saga()["state"] == "completed"


def test_a_late_record_of_a_removed_saga_is_no_new_stuck_saga(store):
    store.feed(story(HAPPY))
    age(store, 31)
    assert store.sagas() == {}
    store.feed(story("charge charge!"))
    store.wait(3600)
    assert [store.saga()[name] for name in ("state", "stuck", "findings")] == ["completed", False, []]
    assert (store.counter(metrics.SAGAS, "started"), store.counter(metrics.SAGAS, "completed")) == (1, 1)


def test_a_removed_saga_that_a_late_record_brings_back_has_the_outcome_of_its_resolution(store):
    store.feed(story("reserve"))
    resolve_saga(OPERATOR, "order", "a", "by hand", outcome=Resolution.ROLLED_BACK)
    age(store, 31)
    assert store.sagas() == {}
    store.feed(story("reserve"))
    assert Saga.objects.values_list("state", "resolved_as").get() == ("resolved", "rolled_back")


def test_a_late_refund_of_a_removed_saga_is_followed(store):
    store.feed(story(HAPPY))
    age(store, 31)
    store.feed([record("refund", 31 * 86_400)])
    assert store.saga()["state"] == "compensating"
