from dataclasses import replace

from prometheus_client.parser import text_string_to_metric_families

from saga_monitor.services.monitoring import gauges
from saga_monitor.services.sagas.findings import acknowledge, findings
from tests.support.builders import ORDER, letter, record, story
from tests.support.store import OPERATOR


def scrape(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *(s.labels[name] for name in sorted(s.labels))): s.value for f in families for s in f.samples}


def test_every_label_set_is_there_from_the_start_at_zero(store, client):
    store.wait(0)
    before = scrape(client)
    store.feed([*story("reserve reserved charge declined release release!"), letter("elsewhere", 1)])
    store.feed([*story("reserve shipped", id="b"), record("mail", raw=b"?")])
    store.wait(3600)
    after = scrape(client)
    assert before.keys() == after.keys()
    assert {key[0] for key, value in before.items() if value} == {
        "saga_monitor_ready",
        "saga_monitor_kafka_up",
        "saga_owner_info",
    }
    expected = {
        ("saga_started_total", "order"): 2,
        ("saga_completed_total", "order"): 1,
        ("saga_compensating_total", "order"): 1,
        ("saga_failed_total", "order"): 0,
        ("saga_step_failures_total", "order", "pay"): 1,
        ("saga_step_failures_total", "order", "ship"): 0,
        ("saga_resolved_total", "rolled_back", "order"): 0,
        ("saga_stuck_count", "order", "compensating"): 1,
        ("saga_stuck_oldest_seconds", "order", "compensating"): 3616,
        ("saga_in_flight", "order", "compensating"): 1,
        ("saga_duration_seconds_bucket", "0.5", "completed", "order"): 0,
        ("saga_duration_seconds_bucket", "1.0", "completed", "order"): 1,
        ("saga_step_duration_seconds_sum", "order", "pay"): 1,
        ("saga_dead_letters", "order", "open"): 1,
        ("saga_dead_letters", "unknown", "open"): 1,
        ("saga_dead_letter_oldest_seconds", "order"): 3615,
        ("saga_findings_total", "missing_event", "order"): 1,
        ("saga_monitor_records_total", "unreadable", "mail"): 1,
        ("saga_monitor_set_aside_records", "mail"): 0,
        ("saga_monitor_failing_loops",): 0,
    }
    assert {key: after[key] for key in expected} == expected


def test_a_setting_gives_the_metrics_a_token(store, client, settings):
    settings.MONITOR = replace(settings.MONITOR, metrics_token="s3cret")
    assert client.get("/metrics").status_code == 401
    assert client.get("/metrics", headers={"Authorization": "Bearer s3cret"}).status_code == 200


def test_readiness_names_its_cause_while_health_stays_good(store, client):
    store.wait(0)
    assert client.get("/readyz").status_code == 200
    store.clock.now += 60_000_000
    response = client.get("/readyz")
    assert (response.status_code, client.get("/healthz").status_code) == (503, 200)
    assert "is ingest running" in response.json()["problems"][0]


OPERATED = ORDER.replace(
    "steps:",
    "owner: shop\nrunbook: https://wiki.example/orders\namount: {field: total, currency: currency}\nsteps:",
).replace("{name: pay,", "{name: pay, owner: payments, objective: 2s,")


def series_of(client, name):
    """Return a metric's values by their labels' values, which are in the order of the labels' names."""
    return {key[1:]: value for key, value in scrape(client).items() if key[0] == name}


def above_zero(client, name):
    return {labels: value for labels, value in series_of(client, name).items() if value}


def test_a_stuck_step_has_its_owner_and_its_money(store, client):
    store.define(OPERATED)
    store.feed(story("reserve reserved charge", id="a", total="10.10", currency="EUR"))
    store.feed(story("reserve reserved charge charge!", id="b", total="20.20", currency="EUR"))
    store.feed(story("reserve", id="c", total=5, currency="USD"))
    store.wait(60)
    assert series_of(client, "saga_amount_at_risk") == {("EUR", "order"): 20.2, ("USD", "order"): 5}

    store.wait(600)
    assert above_zero(client, "saga_stuck_steps") == {
        ("unknown", "payments", "order", "pay"): 2,
        ("unknown", "shop", "order", "reserve"): 1,
    }
    assert above_zero(client, "saga_stuck_step_amount") == {
        ("EUR", "order", "pay"): 30.3,
        ("USD", "order", "reserve"): 5,
    }
    assert above_zero(client, "saga_stuck_amount") == {
        ("EUR", "order", "pending"): 30.3,
        ("USD", "order", "started"): 5,
    }
    assert {
        ("payments", "https://wiki.example/orders", "order", "pay"),
        ("shop", "https://wiki.example/orders", "order", ""),
    } < series_of(client, "saga_owner_info").keys()

    store.feed([record("unavailable", 700, id="c")])
    store.wait(60)
    assert series_of(client, "saga_amount_at_risk") == {("EUR", "order"): 30.3, ("USD", "order"): 0}


def test_a_fixed_currency_is_there_from_the_start(store, client):
    store.define(OPERATED.replace("currency: currency", "currency: {fixed: CHF}"))
    assert series_of(client, "saga_amount_at_risk") == {("CHF", "order"): 0}


def test_records_cannot_make_any_number_of_series(store, client, monkeypatch):
    monkeypatch.setattr(gauges, "MAX_CURRENCIES", 2)
    store.define(OPERATED)
    for total, currency in enumerate(["AAA", "BBB", "CCC", "DDD", "EEE"], 1):
        store.feed(story("reserve", id=currency, total=total, currency=currency))
    store.wait(60)
    assert series_of(client, "saga_amount_at_risk") == {("DDD", "order"): 4, ("EEE", "order"): 5}
    assert series_of(client, "saga_amount_currencies_omitted") == {("order",): 3}


def test_an_answer_is_compared_with_the_objective_itself(store, client):
    store.define(OPERATED)
    assert series_of(client, "saga_step_over_objective_total") == {("payments", "order", "pay"): 0}
    for saga_id, seconds in [("under", 1.9), ("at", 2), ("over", 2.001)]:
        store.feed([record("charge", 0, id=saga_id), record("charged", seconds, id=saga_id)])
    store.wait(120)
    assert series_of(client, "saga_step_objective_seconds") == {("order", "pay"): 2}
    assert series_of(client, "saga_step_over_objective_total") == {("payments", "order", "pay"): 1}
    assert series_of(client, "saga_step_duration_seconds_count")["order", "pay"] == 3


def test_a_finding_is_unacknowledged_until_somebody_sees_to_it(store, client):
    store.feed([*story("reserve reserved charge"), record("charged", 3, payment=1), record("charged", 4, payment=2)])
    store.wait(10)
    assert above_zero(client, "saga_findings_unacknowledged") == {("duplicate_step", "order"): 1}

    acknowledge(OPERATOR, findings().get().pk)
    assert above_zero(client, "saga_findings_unacknowledged") == {}
    assert above_zero(client, "saga_findings_total") == {("duplicate_step", "order"): 1}


def test_a_scrape_reads_no_saga_but_the_longest_stuck(store, client, django_assert_max_num_queries):
    store.define(OPERATED)
    store.feed(story("reserve reserved charge", total=1, currency="EUR"))
    store.wait(600)
    with django_assert_max_num_queries(50) as captured:
        scrape(client)
    of_sagas = [query["sql"] for query in captured.captured_queries if 'FROM "monitor_saga"' in query["sql"]]
    assert [text.endswith("LIMIT 1") for text in of_sagas] == [True]
