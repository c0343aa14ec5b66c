"""A row has its saga's amount, failure and stuck periods, and the gauges stay in step with the rows."""

from collections import Counter
from decimal import Decimal
from random import Random

import pytest
from django.db.models import Q, Sum

from saga_monitor.domain.times import HOUR, MINUTE, SECOND
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.store import metrics
from saga_monitor.store.amounts import AmountGauges, cohort_amounts, sum_amounts
from saga_monitor.store.columns import split_dimensions
from saga_monitor.store.models import Rollup, Saga, StuckPeriod
from tests.support.app import ORDER_WITH_DECLINES
from tests.support.html import body

PRICED = (
    ORDER_WITH_DECLINES.replace("name: pay,", "name: pay, objective: 1s,")
    + "amount: {field: total, currency: currency}\ndimensions: [country]\n"
)


def rollup(series):
    rows = Rollup.objects.filter(grain=HOUR, series=series).values_list("label").annotate(total=Sum("value"))
    return {label: total for label, total in rows if total}


def assert_gauges_match_rows():
    gauges = AmountGauges()
    sagas = Saga.objects.all()
    assert gauges.stuck() == sum_amounts(sagas.filter(stuck=True))
    assert gauges.stuck("order", step="pay") == sum_amounts(sagas.filter(stuck=True, at_steps=",pay,"))
    assert gauges.with_letters() == sum_amounts(sagas.filter(dead_letters__gt=0))
    assert gauges.at_risk("order") == sum_amounts(sagas.filter(Q(stuck=True) | Q(dead_letters__gt=0)))
    assert cohort_amounts(HOUR) == sum_amounts(sagas)
    assert cohort_amounts(HOUR, labels=["completed"]) == sum_amounts(sagas.filter(state="completed"))
    assert rollup(metrics.FAILURES) == Counter(filter(None, sagas.values_list("failed_step", flat=True)))
    assert StuckPeriod.objects.filter(ended=None).count() == sagas.filter(stuck=True).count()


def check_gauges_through_any_history(shop):
    shop.install(text=PRICED)
    random = Random(1)
    totals = ["0.1", "19.99", "-3.5", "123456789012.000000000000000001", 0, None]
    topics = ["held", "pay", "paid", "declined", "shipped", "lost", "refund", "refunded", "free"]
    for _ in range(12):
        for _ in range(15):
            order = {"id": f"o{random.randrange(60)}", "total": random.choice(totals)}
            sent = shop.kafka.produce(random.choice(topics), order | {"currency": random.choice(["EUR", "JPY", None])})
            if sent.topic == "pay" and random.random() < 0.5:
                shop.kafka.dead_letter(sent)
        shop.skip(3)
        assert_gauges_match_rows()
    assert AmountGauges().stuck().totals.keys() == {"EUR", "JPY"}
    assert AmountGauges().with_letters().sagas
    stored = Saga.objects.count()
    shop.skip(HOUR / SECOND)
    apply_retention(MINUTE)
    assert Saga.objects.count() < stored
    assert_gauges_match_rows()
    assert not StuckPeriod.objects.exclude(saga__in=Saga.objects.all()).exists()


def check_totals_are_exact(shop):
    shop.install(text=PRICED)
    for number in range(10):
        shop.kafka.produce("hold", {"id": f"o{number}", "total": 0.1, "currency": "EUR"})
    shop.skip(10)
    assert AmountGauges().stuck() == sum_amounts(Saga.objects.all()) == ({"EUR": Decimal(1)}, 10)


def check_any_text_is_stored_as_it_is(shop):
    shop.install(text=PRICED)
    text = 'a\0"b" é\ufdd0'
    shop.kafka.produce("declined", {"id": "o", "why": text, "country": text})
    shop.ingest()
    shop.kafka.produce("free", {"id": "o"})
    shop.skip(10)
    saga = Saga.objects.get()
    assert (saga.error, split_dimensions(saga.dimensions)) == (text, {"country": text})


CHECKS = [check_gauges_through_any_history, check_totals_are_exact, check_any_text_is_stored_as_it_is]


@pytest.mark.parametrize("check", CHECKS)
def test_on_sqlite(app, check):
    check(app)


@pytest.mark.parametrize("check", CHECKS)
def test_on_postgresql(postgres_app, check):
    check(postgres_app)


@pytest.mark.parametrize("secret_comes_first", [True, False])
def test_an_error_is_masked_by_any_record_of_its_saga(app, secret_comes_first):
    app.install(text=PRICED)
    records = [("pay", {"card": "visa-secret"}), ("declined", {"why": "no funds on visa-secret"})]
    for topic, fields in [*(records if secret_comes_first else reversed(records)), ("free", {})]:
        app.kafka.produce(topic, {"id": "o", **fields})
        app.skip(2)
    saga = Saga.objects.get()
    assert saga.error == saga.error_group == "no funds on [redacted]"


@pytest.mark.parametrize("path", ["/api/v1/sagas", "/sagas", "/sagas.csv", "/sagas/order/o", "/dead-letters"])
def test_a_field_that_quotes_a_hidden_value_is_masked(app, path):
    app.install(text=PRICED + "search: [ref]")
    order = {"id": "o", "card": "4111116795104564", "ref": "r-4111116795104564", "country": "4111116795104564 DE"}
    app.kafka.dead_letter(app.kafka.produce("pay", order))
    app.ingest()
    shown = body(app.signed_in("viewer").get(path))
    assert "r-[redacted]" in shown
    assert "4111" not in shown


def test_an_error_that_is_cut_through_a_hidden_value_is_withheld(app):
    app.install(text=PRICED)
    app.kafka.produce("declined", {"id": "o", "card": "s" * 2000, "why": "bad card " + "s" * 2000})
    app.ingest()
    assert "sss" not in Saga.objects.get().error


def test_a_rollback_and_a_slow_step_are_each_counted_once(app):
    app.install(text=PRICED)
    for topic in ("held", "pay", "declined", "free", "declined"):
        app.kafka.produce(topic, {"id": "o"})
        app.skip(2)
    counters = metrics.read_counters([metrics.STEP_FAILURES, metrics.SLOW_STEPS])
    assert counters == {(metrics.STEP_FAILURES, "order", "pay", ""): 1, (metrics.SLOW_STEPS, "order", "pay", ""): 1}


def stuck_for(app, seconds):
    """Have a saga wait at `pay` for that long past its timeout and then complete. Return its expected period."""
    began = app.kafka.produce("pay", {"id": "o"}).time + 5 * SECOND
    app.skip(5 + seconds)
    ended = app.kafka.produce("shipped", {"id": "o"}).time
    app.ingesting = True
    app.run_for(2)
    return [(began, ended, ",pay,")]


def stored_periods():
    return list(StuckPeriod.objects.values_list("began", "ended", "steps"))


@pytest.mark.parametrize("monitor_is_running", [True, False])
def test_a_saga_remembers_when_it_was_stuck(app, monitor_is_running):
    app.install(text=PRICED)
    app.ingesting = monitor_is_running
    assert stuck_for(app, 60) == stored_periods()


@pytest.mark.parametrize(("seconds", "timeout"), [(60, "1h"), (-2, "1s")])
def test_a_new_timeout_leaves_the_past_as_it_was(app, seconds, timeout):
    app.install(text=PRICED)
    stuck_for(app, seconds)
    before = stored_periods()
    version = Saga.objects.get().definition_version
    app.install(text=PRICED.replace("timeout: 5s", f"timeout: {timeout}"))
    while advance_rebuild():
        pass
    app.run_for(2)
    assert Saga.objects.get().definition_version == version + 1
    assert stored_periods() == before
    assert len(before) == (seconds > 0)


def test_history_that_is_first_read_after_a_change_has_its_periods(app):
    app.ingesting = False
    began = app.kafka.produce("pay", {"id": "o"}).time + 5 * SECOND
    app.skip(60)
    ended = app.kafka.produce("shipped", {"id": "o"}).time
    app.skip(60)
    app.install(text=PRICED)
    app.ingesting = True
    app.run_for(2)
    assert stored_periods() == [(began, ended, ",pay,")]


def test_a_saga_was_never_stuck_before_its_start(app):
    app.kafka.produce("hold", {"id": "o"})
    app.skip(60)
    app.kafka.produce("pay", {"id": "o"})
    app.run_for(2)
    assert len(stored_periods()) == 1
    app.install(text=PRICED.replace("started: hold,", "started: {topic: hold, where: {kind: new}},"))
    while advance_rebuild():
        pass
    app.run_for(2)
    assert stored_periods() == []


def test_stored_sagas_get_their_amounts_when_a_definition_gains_the_key(app):
    app.install(text=ORDER_WITH_DECLINES)
    app.kafka.produce("shipped", {"id": "o", "total": 5, "currency": "EUR", "country": "DE"})
    app.run_for(2)
    app.install(text=PRICED)
    while advance_rebuild():
        pass
    saga = Saga.objects.get()
    assert (saga.amount, split_dimensions(saga.dimensions)) == ("5.00", {"country": "DE"})
    assert_gauges_match_rows()
