from dataclasses import replace

from prometheus_client.parser import text_string_to_metric_families

from tests.support.builders import letter, record, story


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
    assert {key[0] for key, value in before.items() if value} == {"saga_monitor_ready", "saga_monitor_kafka_up"}
    expected = {
        ("saga_started_total", "order"): 2,
        ("saga_completed_total", "order"): 1,
        ("saga_compensating_total", "order"): 1,
        ("saga_failed_total", "order"): 0,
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
