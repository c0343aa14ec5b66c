"""The example nginx config, in front of a monitor with TLS and a prefix, seen from Chromium."""

import re
from types import SimpleNamespace

import httpx
import pytest
from confluent_kafka import Producer
from playwright.sync_api import expect

from harness.servers import MockKafka, Process, find_program, free_port
from harness.servers.ports import is_listening
from tests.support.migrated import MigratedMonitor
from tests.support.paths import DEPLOY

PREFIX = "/saga-monitor"
DEFINITION = "{version: 1, saga: order, id: id, steps: [{name: pay, started: pay, completed: paid}]}"
METRICS_TOKEN = "a-token-for-the-metrics"
PATIENCE = 90_000


def nginx(folder, port, upstream):
    program = find_program("nginx", "/usr/sbin/nginx", install="nginx (Debian: nginx-light)")
    certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout tls.key -out tls.crt"
    Process(
        [find_program("openssl", install="OpenSSL"), *certificate.split()], log=folder / "openssl", cwd=folder
    ).run()
    site = (
        (DEPLOY / "nginx/saga-monitor.conf")
        .read_text()
        .replace("listen 443", f"listen 127.0.0.1:{port}")
        .replace("/etc/ssl/ops.example.com", f"{folder}/tls")
        .replace("http://127.0.0.1:8000", upstream)
    )
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config = f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary}\n{site}}}"
    (folder / "nginx.conf").write_text(config)
    return Process([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"], log=folder / "nginx.log")


@pytest.fixture(scope="module")
def site(tmp_path_factory, chromium):
    folder, port = tmp_path_factory.mktemp("nginx"), free_port()
    (folder / "definitions").mkdir()
    (folder / "definitions/order.yaml").write_text(DEFINITION)
    url = f"https://localhost:{port}{PREFIX}"
    settings = {"PUBLIC_URL": url, "TRUSTED_PROXIES": "127.0.0.1", "METRICS_TOKEN": METRICS_TOKEN}
    with (
        MockKafka() as kafka,
        MigratedMonitor(folder, KAFKA=kafka.address, DEFINITIONS=folder / "definitions", **settings) as monitor,
        nginx(folder, port, monitor.url) as proxy,
    ):
        kafka.create_topics("pay", "paid")
        monitor.start("up")
        proxy.wait_for(lambda: is_listening(port), "its port")
        page, errors = chromium.new_page(ignore_https_errors=True), []
        page.set_default_timeout(PATIENCE)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error.message))
        page.goto(monitor.sign_in_link)
        yield SimpleNamespace(url=url, monitor=monitor, page=page, errors=errors, kafka=kafka)


def test_a_saga_appears_live_and_every_page_stays_under_the_prefix_and_the_policy(site):
    page = site.page
    page.goto(f"{site.url}/sagas")
    expect(page.locator("#live")).to_have_attribute("data-state", "live", timeout=PATIENCE)
    producer = Producer({"bootstrap.servers": site.kafka.address})
    producer.produce("pay", b'{"id": "eu/4711"}')
    producer.flush(60)
    page.get_by_role("link", name="eu/4711").click()
    expect(page.locator("h1")).to_contain_text("eu/4711", timeout=PATIENCE)

    for url in [page.url, *page.eval_on_selector_all(".top a", "links => links.map(link => link.href)")]:
        assert page.goto(url).status == 200
        expect(page.locator("#live")).to_have_attribute("data-state", "live", timeout=PATIENCE)
        outside = re.findall(rf'(?:href|src|action)="(/(?!{PREFIX[1:]}/)[^"]*)"', page.content())
        assert outside == [], url
    assert page.request.get(f"{site.url}/api/v1/sagas/order/eu%2F4711").json()["id"] == "eu/4711"
    assert site.errors == []


def test_forms_work_and_cookies_are_for_tls_and_the_prefix_alone(site):
    page = site.page
    answer = page.goto(f"{site.url}/accounts")
    page.get_by_label("New person's name").fill("olga")
    page.get_by_role("button", name="Create account").click()
    password = page.locator("#secret").inner_text()

    with page.context.browser.new_context(ignore_https_errors=True) as context:
        other = context.new_page()
        other.goto(f"{site.url}/sagas?stuck=true")
        other.get_by_label("Name").fill("olga")
        other.get_by_label("Password").fill(password)
        other.get_by_role("button", name="Sign in").click()
        expect(other).to_have_url(f"{site.url}/sagas?stuck=true", timeout=PATIENCE)
        assert {(cookie["secure"], cookie["path"]) for cookie in context.cookies()} == {(True, PREFIX)}
    assert answer.headers["strict-transport-security"] == "max-age=31536000"


def test_a_script_that_gets_into_a_page_does_not_run(site):
    site.page.goto(f"{site.url}/")
    ran = site.page.evaluate("""() => {
        document.body.append(Object.assign(document.createElement("script"), {textContent: "window.ran = true"}));
        return window.ran === true;
    }""")
    assert not ran
    site.page.goto(f"{site.url}/")
    site.errors.clear()


def test_a_replica_is_probed_directly_and_its_pages_lead_to_tls(site):
    with httpx.Client(base_url=site.monitor.url, headers={"Host": "web-1:8000"}, timeout=60) as replica:
        assert replica.get("/healthz").status_code == 200
        assert replica.get("/metrics").status_code == 401
        assert replica.get("/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"}).status_code == 200
        plain = replica.get(f"{PREFIX}/sagas", headers={"Host": "localhost", "X-Forwarded-Proto": "http"})
        assert plain.headers["location"] == f"https://localhost{PREFIX}/sagas"
