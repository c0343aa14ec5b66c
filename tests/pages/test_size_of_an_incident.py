"""How much money, what the failures share, and one action for all: each within three clicks of the overview."""

import re
from decimal import Decimal

import pytest
from playwright.sync_api import expect
from sqlalchemy import func, select

from harness.servers import wait_until
from participants.catalog import SAGAS
from participants.chassis.database import connect
from participants.chassis.faults import Fault, Kind
from participants.controls import Controls
from participants.services.payment import payments
from tests.support.browser import PATIENCE_MS, browsing, open_live, sign_in
from tests.support.demo import Demo

LOST_COMMANDS = 300
# The demo's services take some minutes over that many orders on a busy machine.
LONG_WAIT_MS = 5 * PATIENCE_MS


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Demo(tmp_path_factory.mktemp("demo"), "--rate", "0", "--seed", "1") as demo:
        demo.wait_for_http(f"{demo.url}/readyz")
        yield demo


@pytest.fixture(scope="module")
def page(demo, chromium):
    with browsing(chromium, demo.url, sign_in(chromium, demo.sign_in_link())) as page:
        yield page


def test_the_provider_and_the_country_behind_a_wave_of_failures(demo, page):
    open_live(page, "/")
    demo.start_incident("provider-outage")
    expect(page.locator("#type-order")).to_contain_text("60 completed", timeout=LONG_WAIT_MS)

    page.locator("#type-order").get_by_role("link", name=re.compile("process_payment.*30 sagas")).click()
    expect(page.locator("#summary-errors")).to_contain_text("Card declined")
    expect(page.locator("#summary-values a").first).to_contain_text(re.compile("DE.*birch-pay|birch-pay.*DE", re.S))


def test_the_money_held_up_by_lost_commands_and_one_action_for_them_all(demo, page):
    services = connect(demo.printed("PARTICIPANTS_DATABASE_URL"))
    controls = Controls(services)
    outage = Fault("payment", Kind.LOSE_COMMAND)
    controls.switch_on(outage)
    orders = [{"total_amount": number + 0.25, "currency": "EUR"} for number in range(LOST_COMMANDS)]
    saga_ids = [controls.start(SAGAS["order"], fields=order) for order in orders]
    held_up = f"EUR {sum(Decimal(str(order['total_amount'])) for order in orders):,}"

    open_live(page, "/")
    row = page.locator("#stuck li").filter(has_text="process_payment")
    expect(row).to_contain_text(held_up, timeout=LONG_WAIT_MS)
    expect(page.locator("#held-up")).to_contain_text(f"{LOST_COMMANDS} stuck, {held_up}")
    # Until the service's commits show that it has read them, a re-send is refused.
    all_are_read = page.locator(f'#cause-rows a[href*="cause=no_reply"][data-counts="{LOST_COMMANDS}"]')
    expect(all_are_read).to_be_visible(timeout=LONG_WAIT_MS)
    controls.switch_off(outage)

    row.locator("a.row").click()
    page.get_by_role("link", name="Re-send all").click()
    expect(page.locator("main")).to_contain_text(held_up)
    page.get_by_role("button", name="Start the bulk re-send").click()

    open_live(page, "/")
    expect(page.locator("#no-stuck")).to_be_visible(timeout=LONG_WAIT_MS)
    api = demo.api()
    with services.begin() as db:
        charges = select(payments.c.saga_id, func.count()).where(payments.c.saga_id.in_(saga_ids))
        assert dict(db.execute(charges.group_by(payments.c.saga_id)).all()) == dict.fromkeys(saga_ids, 1)
    wait_until(
        lambda: api.read("/saga-summary", type="order", state="started,pending")["count"] == 0,
        "the orders' end",
        timeout=LONG_WAIT_MS / 1000,
    )
    assert {api.read(f"/sagas/order/{saga_id}")["state"] for saga_id in saga_ids} == {"completed"}
