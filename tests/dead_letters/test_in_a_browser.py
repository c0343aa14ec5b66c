import json
import os
import re
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from confluent_kafka import Consumer, TopicPartition
from playwright.sync_api import expect

from harness.servers import wait_until
from tests.support.browser import browsing, open_live, sign_in
from tests.support.demo import Demo
from tests.support.deployment import PAYMENT, TOPICS

MARKUP = '"><img src=x onerror="window.ran=1"><script>window.ran=1</script>'
CARD = "4242424242424242"


def test_in_the_demo_a_letter_appears_is_retried_and_its_saga_finishes_its_rollback(chromium, tmp_path):
    with (
        Demo(tmp_path, "--rate", "0") as demo,
        browsing(chromium, demo.url, sign_in(chromium, demo.sign_in_link())) as page,
    ):
        open_live(page, "/dead-letters")
        expect(page.locator("#no-letters")).to_be_visible()
        demo.participants("fault", "on", "notification", "refuse")
        demo.participants("fault", "on", "users", "compensation-fails")
        demo.participants("start", "task_assignment")
        page.locator("#letter-rows tbody a").first.click()
        expect(page.locator("#saga-state")).to_contain_text("compensating")
        demo.participants("fault", "clear")
        page.get_by_role("button", name="Retry", exact=True).click()
        expect(page.locator("#status")).to_have_text("recovered")
        expect(page.locator("#saga-state")).to_have_text("failed")
        expect(page.locator("#history")).to_contain_text("Retry by")


def dead_letter(deployment, value, topic="release"):
    error = f"{MARKUP} for {CARD}: no answer in {len(value['id'])} ms"
    deployment.send("dead", {"topic": deployment.prefix + topic, "value": value, "error": error})


@contextmanager
def releasing(deployment):
    """A service that answers each retry once the event that it gives is set, and dead-letters it until then."""
    healthy, stopping = threading.Event(), threading.Event()
    consumer = Consumer({"bootstrap.servers": deployment.address, "group.id": "service"})
    consumer.assign([TopicPartition(f"{deployment.prefix}release", number, 0) for number in range(4)])

    def serve():
        while not stopping.is_set():
            if (message := consumer.poll(0.2)) is not None and message.headers():
                value = json.loads(message.value())
                deployment.send("released", value) if healthy.is_set() else dead_letter(deployment, value)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield healthy
    finally:
        stopping.set()
        thread.join()
        consumer.close()


def check(page, name):
    """In both themes it is accessible, and no markup has come alive. It fits a phone."""
    page.wait_for_load_state()
    for theme in ("light", "dark"):
        page.emulate_media(color_scheme=theme)
        rules = {} if theme == "light" else {"runOnly": ["color-contrast", "link-in-text-block"]}
        found = Axe().run(page, options={"resultTypes": ["violations"], **rules}).response["violations"]
        grave = [(each["id"], each["nodes"][0]["html"]) for each in found if each["impact"] in ("serious", "critical")]
        assert grave == [], (name, theme)
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)
    assert page.evaluate("[window.ran, document.querySelectorAll('img, body script').length]") == [None, 0], name
    assert CARD not in page.content(), name
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390, name
    page.set_viewport_size({"width": 1440, "height": 900})


def test_an_outage_is_cleared_from_the_pages(chromium, make_deployment):
    deployment = make_deployment("embedded")
    (deployment.definitions / "payment.yaml").write_text(PAYMENT)
    deployment.create(*TOPICS)
    for number in range(8):
        value = {"id": f"{MARKUP}{number}", "card": CARD, "note": MARKUP}
        deployment.send("declined", value)
        deployment.send("release", value, key=MARKUP)
        dead_letter(deployment, value)
    deployment.send("charge", {"id": f"{MARKUP}stuck", "card": CARD})
    deployment.start()
    cookies = sign_in(chromium, deployment.monitor.sign_in_link)
    with releasing(deployment) as healthy, browsing(chromium, deployment.monitor.url, cookies) as page:
        open_live(page, "/dead-letters")
        expect(page.locator("#groups .count")).to_have_text(["8"])
        check(page, "list")
        page.get_by_role("link", name="Retry all").click()
        check(page, "preview")
        page.get_by_role("button", name="Start the bulk retry").click()
        expect(page.locator("#status")).to_have_text("halted")
        expect(page.locator("#failed-again")).to_have_text("3")
        check(page, "halted")
        healthy.set()
        page.get_by_role("button", name="Resume").click()
        expect(page.locator("#status")).to_have_text("done, not all recovered")
        expect(page.locator("#recovered")).to_have_text("5")

        edited, *others = deployment.api.items("/dead-letters", status="open")
        open_live(page, f"/dead-letters/{edited['id']}")
        deployment.api.post("/dead-letters/claim", json={"ids": [edited["id"]]}).raise_for_status()
        deployment.api.post(f"/dead-letters/{edited['id']}/comments", json={"text": MARKUP}).raise_for_status()
        expect(page.locator("#claim")).to_contain_text("claimed by admin")
        expect(page.locator("#history")).to_contain_text(MARKUP)
        check(page, "letter")
        page.get_by_role("link", name="Edit or redirect").click()
        value = page.locator("[name=value]")
        expect(value).to_have_value(re.compile('"note"'))
        value.fill(value.input_value().replace('"note"', '"remark"'))
        page.get_by_role("button", name="Preview the change").click()
        expect(page.locator("#diff .ok")).to_contain_text("remark")
        check(page, "edit")
        page.get_by_label("Reason").fill(MARKUP)
        page.get_by_role("button", name="Retry with this change").click()
        expect(page.locator("#status")).to_have_text("recovered")

        open_live(page, f"/dead-letters/{others[0]['id']}")
        page.get_by_role("button", name="Resolve…").click()
        page.get_by_role("dialog").get_by_label("Reason").fill(MARKUP)
        page.get_by_role("button", name="Resolve", exact=True).click()
        expect(page.locator("#status")).to_have_text("resolved")
        page.get_by_role("button", name="Reopen…").click()
        page.get_by_label("Why it is reopened").fill("the wrong letter")
        page.get_by_role("button", name="Reopen", exact=True).click()
        expect(page.locator("#status")).to_have_text("open")
        open_live(page, "/dead-letters")
        page.get_by_label("Tick all on this page").check()
        page.get_by_role("button", name="Bulk resolve").click()
        check(page, "resolve")
        page.get_by_label("Reason").fill("released by hand")
        page.get_by_role("button", name="Resolve 2 letters").click()
        expect(page.locator("#no-letters")).to_be_visible()

        page.goto("/sagas?stuck=true")
        page.get_by_role("link", name=f"{MARKUP}stuck").click()
        page.get_by_role("link", name="Re-send").click()
        check(page, "resend")
        page.get_by_role("button", name="Re-send").click()
        wait_until(lambda: len(deployment.records_in("charge")) == 2, "the re-send")
        deployment.send("charged", {"id": f"{MARKUP}stuck"})
        expect(page.locator("[data-live=resends]")).to_contain_text("recovered")

        open_live(page, "/audit")
        expect(page.locator("#entries")).to_contain_text(MARKUP)
        check(page, "audit")


def test_old_sagas_are_closed_from_the_overview_and_ticked_ones_from_the_list(chromium, make_deployment):
    deployment = make_deployment("embedded")
    keys = "amount: {field: total, currency: {fixed: EUR}}\ndimensions: [country]\nowner: payments\n"
    (deployment.definitions / "payment.yaml").write_text(f"{PAYMENT}{keys}runbook: https://wiki.example.com/pay\n")
    deployment.create(*TOPICS)
    order = {"total": "1250.50", "country": "DE", "order": MARKUP, "card": CARD}
    for number in range(3):
        deployment.send("charge", order | {"id": f"old-{number}"}, timestamp=int(time.time() - 7200) * 1000)
    deployment.start()
    deployment.send("charge", order | {"id": "new"})
    deployment.send("declined", order | {"id": "lettered", "why": MARKUP})
    dead_letter(deployment, {"id": "lettered"})
    cookies = sign_in(chromium, deployment.monitor.sign_in_link)
    with browsing(chromium, deployment.monitor.url, cookies) as page:
        open_live(page, "/")
        expect(page.locator("#old-sagas")).to_contain_text(re.compile(r"3 sagas were\s.*EUR 3,751.50", re.S))
        check(page, "old-sagas")
        page.get_by_role("link", name="Close 3 old sagas").click()
        page.get_by_role("button", name="Resolve 3 sagas").click()
        expect(page.locator("main")).to_contain_text("You resolved 3 sagas.")
        expect(page.locator("#old-sagas")).to_have_count(0)

        open_live(page, "/sagas?stuck=true")
        page.locator("[name=saga]").check()
        page.get_by_role("button", name="Resolve…").click()
        page.get_by_label("Rolled back").check()
        page.get_by_label("Reason").fill(MARKUP * 5)
        check(page, "resolve-set")
        page.get_by_role("button", name="Resolve 1 saga").click()
        page.get_by_role("link", name="new", exact=True).click()
        expect(page.locator("#outcome")).to_contain_text("rolled back")

        open_live(page, "/dead-letters")
        page.locator("#groups").get_by_role("button", name="Claim").click()
        expect(page.locator("#groups").get_by_role("button", name="Release")).to_be_visible()
        expect(page.locator("#groups").get_by_role("button", name="Take over")).to_have_count(0)
