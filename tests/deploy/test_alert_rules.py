from pathlib import Path

import pytest
import yaml

from harness.servers import Process, wait_until
from tests.deploy.alerting import RULES, alert_rules, alertmanager, promtool
from tests.support.paths import DEPLOY, ROOT

CASES = sorted(Path(__file__).with_name("alert_cases").glob("*.yml"))
RATES_AND_SILENCE = {"SagaCompletionRateLow", "SagaStepSlow", "SagaTrafficStopped"}


@pytest.mark.external
def test_promtool_accepts_the_config_and_the_rules(tmp_path):
    for kind, path in [("config", DEPLOY / "prometheus/prometheus.yml"), ("rules", RULES)]:
        output = Process([promtool(), "check", kind, "--lint-fatal", path], log=tmp_path / kind).run()
        assert "SUCCESS" in output


@pytest.mark.parametrize("cases", CASES, ids=lambda path: path.stem)
@pytest.mark.external
def test_the_rules_fire_as_their_cases_say(cases, tmp_path):
    assert "SUCCESS" in Process([promtool(), "test", "rules", cases], log=tmp_path / "log").run()


def test_every_alert_has_a_case_that_fires_and_one_that_must_not():
    covered = {
        (check["alertname"], bool(check["exp_alerts"]))
        for path in CASES
        for case in yaml.safe_load(path.read_text())["tests"]
        for check in case["alert_rule_test"]
    }
    assert covered == {(name, fires) for name in alert_rules() for fires in (True, False)}


def test_every_alert_has_a_runbook_that_states_its_severity():
    page = (ROOT / "docs/alerts.md").read_text()
    for name, rule in alert_rules().items():
        assert rule["annotations"]["runbook"].removesuffix("{{ end }}").endswith(f"docs/alerts.md#{name.lower()}")
        assert f"\n### {name}\n" in page
        assert f"[{name}](#{name.lower()}) | {rule['labels']['severity']}" in page


@pytest.mark.parametrize(
    ("cause", "held_back"),
    [
        ("SagaMonitorBehind", RATES_AND_SILENCE),
        ("SagaMonitorDown", RATES_AND_SILENCE),
        ("SagaMonitorKafkaUnreachable", RATES_AND_SILENCE),
        ("SagaMonitorCannotSend", set()),
    ],
)
@pytest.mark.external
def test_a_monitor_that_is_behind_holds_back_only_its_own_rate_and_silence_alerts(cause, held_back, tmp_path):
    about_sagas = [name for name in alert_rules() if not name.startswith(("SagaMonitor", "SagaStuck"))]
    firing = [(cause, "troubled"), *((name, url) for name in about_sagas for url in ("troubled", "other"))]
    alerts = [{"labels": {"alertname": name, "job": "saga-monitor", "monitor_url": url}} for name, url in firing]

    with alertmanager(tmp_path) as client:

        def inhibited():
            listed = client.get("/api/v2/alerts").json()
            assert len(listed) == len(alerts)
            return {
                (a["labels"]["alertname"], a["labels"]["monitor_url"]) for a in listed if a["status"]["inhibitedBy"]
            }

        client.post("/api/v2/alerts", json=alerts).raise_for_status()
        wait_until(lambda: inhibited() == {(name, "troubled") for name in held_back}, "the inhibitions")


@pytest.mark.external
def test_a_stopped_consumer_is_one_page_and_mutes_only_the_stuck_alerts_that_it_explains(tmp_path):
    general = ["SagaStuck", "SagaCompensationStuck", "SagaDeadLetterPoisoned"]
    firing = [(name, saga_type) for name in ("SagaConsumerDown", *general) for saga_type in ("order", "trip")]
    firing.append(("SagaStuckExplained", "order"))
    monitor = {"job": "saga-monitor", "monitor_url": "https://sagas.example"}
    severities = {name: rule["labels"]["severity"] for name, rule in alert_rules().items()}
    alerts = [
        {"labels": {"alertname": name, "saga_type": saga_type, "severity": severities[name], **monitor}}
        for name, saga_type in firing
    ]
    expected = [
        ("nobody", "SagaStuckExplained", ["order"]),
        ("on-call", "SagaCompensationStuck", ["trip"]),
        ("on-call", "SagaConsumerDown", ["order", "trip"]),
        ("on-call", "SagaDeadLetterPoisoned", ["order"]),
        ("on-call", "SagaDeadLetterPoisoned", ["trip"]),
    ]

    with alertmanager(tmp_path) as client:

        def notifications():
            groups = client.get("/api/v2/alerts/groups", params={"inhibited": "false"}).json()
            return sorted(
                (
                    group["receiver"]["name"],
                    group["labels"]["alertname"],
                    sorted(alert["labels"]["saga_type"] for alert in group["alerts"]),
                )
                for group in groups
            )

        client.post("/api/v2/alerts", json=alerts).raise_for_status()
        wait_until(lambda: notifications() == expected, "the notifications")
