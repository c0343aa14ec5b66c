"""The demo, scraped by a real Prometheus that sends to a real Alertmanager."""

import json
import re
import subprocess
from types import SimpleNamespace

import httpx
import pytest
import yaml
from playwright.sync_api import expect

from harness.servers import wait_until
from participants.catalog import SAGAS
from participants.chassis import database
from participants.chassis.faults import Fault, Kind
from participants.controls import Controls
from tests.deploy.alerting import DASHBOARD, PANELS, RULES, alert_rules, alertmanager, prometheus, promtool
from tests.support.demo import Demo
from tests.support.http_server import serving


@pytest.fixture(scope="module")
def stack(tmp_path_factory, chromium):
    """The demo, with one order whose reply is lost, so that something is always stuck."""
    folder, received = tmp_path_factory.mktemp("alerting"), []

    def receive(path, headers, body):
        received.extend(json.loads(body)["alerts"])
        return 200, {}, b""

    with Demo(folder, "--rate", "0") as demo, serving(receive) as webhook, alertmanager(folder, webhook) as manager:
        page = chromium.new_page()
        page.set_default_timeout(120_000)
        page.goto(demo.sign_in_link())
        engine = database.connect(demo.printed("PARTICIPANTS_DATABASE_URL"))
        unanswered = Controls(engine).start(SAGAS["order"], [Fault("shipping", Kind.LOSE_REPLY)])
        engine.dispose()
        with prometheus(folder, demo.url.removeprefix("http://"), demo.url, manager.base_url.netloc.decode()) as client:
            yield SimpleNamespace(
                demo=demo, page=page, prometheus=client, manager=manager, received=received, unanswered=unanswered
            )


def query(stack, expression):
    answer = stack.prometheus.get("/api/v1/query", params={"query": expression}).json()
    assert answer["status"] == "success", answer
    return answer["data"]["result"]


def notified(stack, name, saga_type, status="firing"):
    wanted = {"alertname": name, "saga_type": saga_type}.items()
    return [alert for alert in stack.received if wanted <= alert["labels"].items() and alert["status"] == status]


def expect_only_saga(stack, alert, saga_id):
    stack.page.goto(alert["annotations"]["dashboard_url"])
    expect(stack.page.locator(f'main a[href$="{saga_id}"]').first).to_be_visible()
    expect(stack.page.locator("#saga-table tbody tr")).to_have_count(1)


def test_a_stopped_consumer_pages_in_place_of_the_general_alert_and_the_fix_clears_it(stack):
    def muted():
        alerts = stack.manager.get("/api/v2/alerts").json()
        return [(a["labels"]["alertname"], a["labels"]["saga_type"]) for a in alerts if a["status"]["inhibitedBy"]]

    stack.demo.participants("fault", "on", "users", "down")
    stuck = stack.demo.participants("start", "task_assignment")

    alert = wait_until(lambda: notified(stack, "SagaConsumerDown", "task_assignment"), "the alert", timeout=240)[0]
    assert alert["annotations"]["summary"].startswith("task_assignment: 1 stuck at assign_user, whose consumer")
    expect_only_saga(stack, alert, stuck)
    wait_until(lambda: ("SagaStuck", "task_assignment") in muted(), "the general alert to be muted")
    assert not notified(stack, "SagaConsumerDown", "task_assignment", "resolved")

    stack.demo.participants("fault", "off", "users", "down")
    ended = wait_until(
        lambda: notified(stack, "SagaConsumerDown", "task_assignment", "resolved"), "its end", timeout=240
    )
    assert ended[0]["fingerprint"] == alert["fingerprint"]


def test_a_lost_reply_raises_its_steps_alert_whose_link_opens_the_saga(stack):
    healthy = stack.demo.participants("start", "order")
    with stack.demo.api() as api:
        wait_until(lambda: (api.saga("order", healthy) or {}).get("state") == "completed", "another order's end")

    alert = wait_until(lambda: notified(stack, "SagaStepStuck", "order"), "the alert", timeout=240)[0]

    assert alert["annotations"]["summary"].startswith("order: 1 stuck at create_shipment (1 no_reply). Held up at")
    assert alert["labels"]["owner"]
    expect_only_saga(stack, alert, stack.unanswered)


def test_promtool_accepts_the_metrics(stack):
    metrics = httpx.get(f"{stack.demo.url}/metrics", timeout=60).raise_for_status().text
    result = subprocess.run(
        [promtool(), "check", "metrics"], input=metrics, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr + result.stdout


def test_every_series_that_a_rule_reads_exists(stack):
    rules = [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
    expressions = " ".join(rule["expr"] for rule in rules)
    selectors = set(re.findall(r"[\w:]*saga_(?!type\b[^:])[\w:]+(?:\{[^{}]*\})?", expressions))
    selectors |= set(re.findall(r"([\w:]+)\{job=%q", RULES.read_text()))  # Those that the annotations look up.
    # A recorded series may exist only during an incident. The cases in alert_cases prove those.
    selectors = {selector for selector in selectors if ":" not in selector or ":max" in selector}
    selectors.remove("saga_monitor_retired_type_traffic")  # It has series only for retired types.
    assert len(selectors) > 15
    for selector in selectors:
        wait_until(lambda selector=selector: query(stack, selector), selector, timeout=30)


@pytest.mark.parametrize("saga_type", [".*", "order"])
def test_every_panel_has_data(stack, saga_type):
    variables = {"$monitor_url": stack.demo.url, "$saga_type": saga_type, "$__rate_interval": "10m", "$__range": "1h"}

    def has_data(expression):
        results = query(stack, re.sub(r"\$\w+", lambda name: variables[name[0]], expression))
        assert saga_type == ".*" or {each["metric"].get("saga_type") for each in results} <= {None, saga_type}
        return any(each["value"][1] != "NaN" for each in results)

    wait_until(lambda: query(stack, "saga_started_total"), "a scrape")
    stack.demo.participants("start", "order")
    for expression in (target["expr"] for panel in PANELS for target in panel["targets"]):
        wait_until(lambda expression=expression: has_data(expression), expression)


def test_every_variable_has_choices(stack):
    for variable in (each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"):
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        results = wait_until(lambda s=selector: query(stack, s.replace("$monitor_url", stack.demo.url)), selector)
        assert all(label in each["metric"] for each in results)


def test_every_link_opens_a_page(stack):
    links = {rule["annotations"]["dashboard_url"] for rule in alert_rules().values()}
    links = {re.sub(r" \{\{- if .*?\}\}(.*)\{\{ else \}\}.*", r"\1", link) for link in links}
    links |= {link["url"] for panel in PANELS for link in panel["fieldConfig"]["defaults"]["links"]}
    links |= {link["url"] for link in DASHBOARD["links"]}
    labels = {
        "monitor_url": stack.demo.url,
        "saga_type": "order",
        "state": "pending",
        "status": "open",
        "step": "create_shipment",
        "cause": "consumer_down",
        "finding": "duplicate_step",
    }
    placeholder = rf"\$?\{{+[^}}]*?({'|'.join(labels)})[^}}]*\}}+"
    urls = {re.sub(placeholder, lambda found: labels[found[1]], link) for link in links}
    answers = {url: stack.page.request.get(url, max_redirects=0, timeout=120_000).status for url in urls}
    assert answers == dict.fromkeys(urls, 200)
