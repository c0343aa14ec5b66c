from saga_monitor.services.dead_letters.resolve import resolve_saga
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.monitoring.gauges import longest_stuck
from saga_monitor.services.monitoring.health import health
from saga_monitor.store import metrics
from saga_monitor.store.models import Finding, Saga
from tests.support.builders import record, story
from tests.support.store import OPERATOR


def test_the_flag_rises_at_the_deadline_and_falls_on_progress_but_not_on_a_repeat(store):
    store.feed(story("reserve"))
    store.wait(10)
    assert not store.saga()["stuck"]
    store.feed([record("reserve", 30)])
    store.wait(0.01)
    assert store.saga()["stuck"]
    store.feed([record("reserve", 30)])
    assert store.saga()["stuck"]
    store.feed([record("reserved", 30)])
    assert not store.saga()["stuck"]


def test_progress_leaves_the_sweeps_due_time_which_then_finds_the_later_deadline(store):
    store.feed(story("reserve"))
    due_at = Saga.objects.get().due_at
    store.feed([record("reserved", 20)])
    assert Saga.objects.get().due_at == due_at
    store.wait(300)
    assert not store.saga()["stuck"]
    store.wait(0.01)
    assert store.saga()["stuck"]
    assert longest_stuck([("order", "started")]) == {("order", "started"): 300_010_000}


def test_no_saga_is_blamed_while_one_of_its_topics_is_unread(store):
    store.feed(story("reserve"))
    store.wait(3600, unread=["reserved"])
    assert not store.saga()["stuck"]
    assert not health(active_definitions(fresh=True)).ready
    store.wait(0)
    assert store.saga()["stuck"]
    assert health(active_definitions(fresh=True)).ready


def test_old_records_are_not_judged_by_how_far_the_topics_were_read_before_they_came(store):
    store.wait(3600)
    store.wait(1, unread=["reserved"])
    store.feed(story("reserve"))
    store.wait(5, unread=["reserved"])
    assert not store.saga()["stuck"]


def test_the_order_of_reading_counts_no_failure_that_never_was(store):
    store.feed([record("unavailable", 1)])
    store.wait(5, unread=["reserve"])
    assert store.saga()["state"] == "failed"
    store.feed([record("reserve", 2), record("shipped", 3)])
    store.wait(5)
    counted = {name: store.counter(metrics.SAGAS, name) for name in ("started", "completed", "failed", "compensating")}
    assert counted == {"started": 1, "completed": 1, "failed": 0, "compensating": 0}


def test_a_counter_counts_a_saga_once_though_it_reaches_the_state_twice(store):
    for second, topic in enumerate(["unavailable", "reserve", "unavailable"]):
        store.feed([record(topic, second)])
        store.wait(2)
    assert (store.counter(metrics.SAGAS, "failed"), store.counter(metrics.SAGA_DURATION)) == (1, 1)


def test_a_finding_of_silence_is_raised_and_counted_and_withdrawn_when_the_record_comes(store):
    store.feed(story("reserved mailed shipped"))
    store.wait(301)
    store.wait(2)
    assert (store.saga()["findings"], Finding.objects.get().kind) == (["missing_event"], "missing_event")
    store.feed([record("charged", 0.5)])
    store.wait(2)
    assert (store.saga()["findings"], Finding.objects.count(), store.counter(metrics.FINDINGS)) == ([], 0, 1)


def test_a_resolved_saga_stays_so_and_a_later_step_is_a_finding(store):
    store.feed(story("reserved charged bounced refund refund!"))
    resolve_saga(OPERATOR, "order", "a", "refunded by hand")
    store.wait(3600)
    assert [store.saga()[name] for name in ("state", "stuck", "dead_letters")] == ["resolved", False, 0]
    store.feed([record("charged", 3000)])
    assert store.saga()["findings"] == []
    store.feed([record("refunded", 3000)])
    assert (store.saga()["state"], store.saga()["findings"]) == ("resolved", ["after_resolution"])
