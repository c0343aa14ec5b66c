"""One incident notifies once. promtool shows which alerts its metrics raise, and a real Alertmanager is sent those."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import pytest
import yaml

from harness.servers import Process, wait_until
from tests.deploy.alerting import RULES, alertmanager, promtool
from tests.support.http_server import serving

pytestmark = pytest.mark.external


class Firing(NamedTuple):
    name: str
    labels: dict
    notifies: str | None
    """The receiver. None for an alert that must be muted."""


def firing(name, severity, notifies=None, **labels):
    return Firing(name, {"severity": severity, **labels}, notifies)


def explained(name, **labels):
    return firing("SagaAlertExplained", "info", "nobody", explains=name, **labels)


@dataclass
class Incident:
    series: dict[str, str]
    """The values of each series, one a minute. Two replicas report them."""
    alerts: list[Firing]
    """All that fire after 100 minutes."""


def bad_rates(since, failing_step="pay"):
    """From that minute on, half of the sagas fail, and half of the answers to `pay` are slow."""
    bad = f"0x{since} 50+50x100"
    return {
        "saga_completed_total{}": "0+50x100",
        "saga_failed_total{}": bad,
        f'saga_step_failures_total{{step="{failing_step}"}}': bad,
        'saga_step_duration_seconds_count{step="pay"}': "0+100x100",
        'saga_step_over_objective_total{step="pay"}': bad,
    }


def stuck_at_pay(cause, values, state="pending", owner=""):
    return {
        f'saga_stuck_steps{{step="pay", cause="{cause}", owner="{owner}"}}': values,
        f'saga_stuck_count{{state="{state}"}}': values,
    }


OUTAGE = "0x10 100+100x100"
TYPE_IS_STUCK = firing("SagaStuck", "warning", state="pending")
RATES_ARE_EXPLAINED = [
    firing("SagaCompletionRateLow", "warning"),
    explained("SagaCompletionRateLow"),
    firing("SagaStepSlow", "warning", step="pay"),
    explained("SagaStepSlow", step="pay"),
]
INCIDENTS = {
    "a step that dead-letters, fails and is slow for 90 minutes": Incident(
        stuck_at_pay("dead_lettered", OUTAGE) | {'saga_dead_letters{status="open"}': "0x8 100+100x100"} | bad_rates(10),
        [
            firing("SagaStepStuck", "warning", "team", step="pay", cause="dead_lettered"),
            TYPE_IS_STUCK,
            firing("SagaDeadLetterWaiting", "warning", status="open"),
            explained("SagaDeadLetterWaiting"),
            *RATES_ARE_EXPLAINED,
        ],
    ),
    "a stopped consumer, whose step has an owner": Incident(
        stuck_at_pay("consumer_down", OUTAGE, owner="example-team") | bad_rates(10),
        [
            firing(
                "SagaConsumerDown",
                "critical",
                "example-team-on-call",
                step="pay",
                cause="consumer_down",
                owner="example-team",
            ),
            firing("SagaStuckExplained", "info", "nobody"),
            TYPE_IS_STUCK,
            *RATES_ARE_EXPLAINED,
        ],
    ),
    "a poisoned refund": Incident(
        stuck_at_pay("dead_lettered", "1x100", state="compensating")
        | {
            'saga_dead_letters{status="poisoned"}': "1x100",
            'saga_stuck_oldest_seconds{state="compensating"}': "0+60x100",
        },
        [
            firing("SagaStepStuck", "warning", "team", step="pay", cause="dead_lettered"),
            firing("SagaDeadLetterPoisoned", "critical", "on-call", status="poisoned"),
            firing("SagaCompensationStuck", "critical", state="compensating"),
            explained("SagaCompensationStuck"),
        ],
    ),
    "16 old sagas hide no other step, no new letters and no new failures": Incident(
        stuck_at_pay("dead_lettered", "16x100")
        | {
            'saga_stuck_steps{step="ship", cause="no_reply", owner="example-team"}': "0x80 2601x20",
            'saga_dead_letters{status="open"}': "16x80 40x20",
        }
        | bad_rates(80),
        [
            firing("SagaStepStuck", "warning", "team", step="pay", cause="dead_lettered"),
            firing("SagaStepStuck", "warning", "example-team", step="ship", cause="no_reply", owner="example-team"),
            TYPE_IS_STUCK,
            firing("SagaDeadLetterWaiting", "warning", "team", status="open"),
            firing("SagaCompletionRateLow", "warning", "team"),
            firing("SagaStepSlow", "warning", "team", step="pay"),
        ],
    ),
    "an outage hides no failures at another step, and no double charge": Incident(
        stuck_at_pay("no_reply", OUTAGE)
        | bad_rates(10, failing_step="ship")
        | {'saga_findings_unacknowledged{finding="duplicate_step"}': "0x20 1x80"},
        [
            firing("SagaStepStuck", "warning", "team", step="pay", cause="no_reply"),
            TYPE_IS_STUCK,
            firing("SagaCompletionRateLow", "warning", "team"),
            firing("SagaStepSlow", "warning", step="pay"),
            explained("SagaStepSlow", step="pay"),
            firing("SagaNewFinding", "critical", "on-call", finding="duplicate_step"),
        ],
    ),
}


def labels_of(alert, monitor_url):
    target = {"job": "saga-monitor", "monitor_url": monitor_url, "saga_type": "order"}
    return {"alertname": alert.name, **target, **alert.labels}


def promtool_case(name, incident):
    def with_target(series, replica):
        return series.replace("{", f'{{job="saga-monitor", monitor_url="m", saga_type="order", instance="{replica}", ')

    def selector(labels):
        return "{" + ", ".join(f'{key}="{value}"' for key, value in labels.items()) + "}"

    samples = [{"labels": selector(labels_of(alert, "m")), "value": 1} for alert in incident.alerts]
    expression = 'max without (alertstate) (ALERTS{alertstate="firing"})'
    series = [{"series": "up{job='saga-monitor'}", "values": "1x100"}] + [
        {"series": with_target(series, replica), "values": values}
        for series, values in incident.series.items()
        for replica in "ab"
    ]
    check = {"expr": expression, "eval_time": "100m", "exp_samples": samples}
    return {"name": name, "interval": "1m", "input_series": series, "promql_expr_test": [check]}


def test_each_incident_raises_exactly_its_alerts(tmp_path):
    cases = [promtool_case(name, incident) for name, incident in INCIDENTS.items()]
    path = tmp_path / "cases.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "evaluation_interval": "1m", "tests": cases}))

    assert "SUCCESS" in Process([promtool(), "test", "rules", path], log=tmp_path / "log").run()


def test_each_incident_notifies_its_owner_once(tmp_path):
    notified = []

    def receive(path, headers, body):
        message = json.loads(body)
        notified.append((message["receiver"], [alert["labels"] for alert in message["alerts"]]))
        return 200, {}, b""

    # Each incident is on a monitor of its own. As in Prometheus, an alert that mutes fires before those that it mutes.
    alerts = [(alert.notifies, labels_of(alert, name)) for name, each in INCIDENTS.items() for alert in each.alerts]
    expected = [(receiver, [labels]) for receiver, labels in alerts if receiver not in (None, "nobody")]
    muted = [labels for receiver, labels in alerts if receiver is None]
    last = {"alertname": "Last"}

    with serving(receive) as webhook, alertmanager(tmp_path, webhook) as client:

        def post(label_sets):
            client.post("/api/v2/alerts", json=[{"labels": labels} for labels in label_sets]).raise_for_status()

        def to_people():
            return [each for each in notified if each[0] != "nobody" and each[1] != [last]]

        post(labels for receiver, labels in alerts if receiver)
        wait_until(lambda: len(to_people()) >= len(expected), "the notifications")
        post([*muted, last])
        wait_until(lambda: ("team", [last]) in notified, "the notification that follows the muted alerts")
        inhibited = [alert["labels"] for alert in client.get("/api/v2/alerts").json() if alert["status"]["inhibitedBy"]]

    assert sorted(to_people(), key=in_order) == sorted(expected, key=in_order)
    assert sorted(inhibited, key=in_order) == sorted(muted, key=in_order)


def in_order(value):
    return json.dumps(value, sort_keys=True)
