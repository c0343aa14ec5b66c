"""What only a browser shows, on a monitor that runs under a URL prefix."""

import json
from types import SimpleNamespace

import pytest
from axe_playwright_python.sync_playwright import Axe
from confluent_kafka import Producer
from playwright.sync_api import expect

from harness.servers import MockKafka
from saga_monitor.config.definition_syntax import parse_definition
from saga_monitor.config.dumps import dump_line
from tests.support import basket, shop
from tests.support.browser import browsing, open_live, sign_in
from tests.support.migrated import MigratedMonitor

LONG = {
    "version": 1,
    "saga": "long",
    "id": "id",
    "steps": [
        {
            "name": name,
            "completed": {"topic": "steps", "where": {"n": n}},
            "compensated": {"topic": "undone", "where": {"n": n}},
        }
        for n, name in enumerate([shop.MARKUP[:90], *(f"a_step_with_a_rather_long_name_{n}" for n in range(29))])
    ],
}
TOPICS = [*shop.HAPPY_PATH, "release", "released", "refund", "refunded", "refused", "dead", "steps", "undone"]
TOPICS += parse_definition(basket.files()[0]).topics
PAGES = ["", "sagas", "types/shop", "types/long", "sagas/shop/refund", "sagas/shop/twice", "findings", "health"]
PAGES += ["health/records", "records/1", "sagas?q=nothing"]
PAGES += ["sagas/basket/kept"]


@pytest.fixture(scope="module")
def running(tmp_path_factory, chromium):
    folder = tmp_path_factory.mktemp("pages")
    (folder / "definitions").mkdir()
    (folder / "definitions/shop.yaml").write_text(shop.DEFINITION)
    (folder / "definitions/long.yaml").write_text(json.dumps(LONG))
    (folder / "definitions/basket.yaml").write_text(basket.DEFINITION + "reused_ids: true\n")
    skus = [f"{'long-' * number}{number}" for number in range(20)]
    held = " ".join(f"held:{sku}" for sku in skus)
    records = [
        *basket.records("placed held:a paid pick missing=empty pick missing=empty", "kept", seconds_earlier=3600),
        *basket.records(f"placed {held} declined free:0 !free:0 kept:{skus[-1]}=shipped", "kept"),
        *shop.poisoned(shop.MARKUP),
        *shop.failed_refund("refund", order=4711, card=shop.CARD),
        *shop.double_charge("twice"),
        *(record for saga_id in shop.AWKWARD_IDS for record in shop.saga(saga_id, ["reserve"], order="awkward")),
        shop.record("steps", {"id": "far", "n": 0}),
        shop.record("production.fulfilment.warehouse_inventory.reservation_commands.v2", {}),
    ]
    (folder / "dump").write_bytes(b"".join(map(dump_line, records)))
    with MockKafka() as kafka, MigratedMonitor(folder, DEFINITIONS=folder / "definitions") as monitor:
        kafka.create_topics(*TOPICS)
        monitor.run("import", folder / "dump")
        url = f"{monitor.url}/monitor/"
        monitor.env |= {"SAGA_MONITOR_KAFKA": kafka.address, "SAGA_MONITOR_PUBLIC_URL": url}
        process = monitor.start("up")
        monitor.wait_until_ready()
        producer = Producer({"bootstrap.servers": kafka.address})

        def send(topic, saga_id, **fields):
            producer.produce(topic, json.dumps({"id": saga_id, **fields}).encode())
            assert producer.flush(60) == 0

        cookies = sign_in(chromium, monitor.sign_in_link)
        yield SimpleNamespace(
            send=send, process=process, browse=lambda **options: browsing(chromium, url, cookies, **options)
        )


@pytest.fixture
def page(running):
    with running.browse() as page:
        yield page


@pytest.mark.parametrize(("theme", "width"), [("light", 1440), ("dark", 390)])
def test_every_page_passes_axe_fits_its_window_and_keeps_markup_as_text(running, theme, width):
    def check(name):
        page.evaluate("document.querySelectorAll('main details').forEach((each) => (each.open = true))")
        found = Axe().run(page, options={"resultTypes": ["violations"]}).response["violations"]
        grave = [each for each in found if each["impact"] in ("serious", "critical")]
        assert [(each["id"], each["nodes"][0]["html"]) for each in grave] == [], name
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        assert page.evaluate("[window.ran, document.querySelectorAll('img, body script').length]") == [None, 0], name

    with running.browse(color_scheme=theme, viewport={"width": width, "height": 900}) as page:
        for url in PAGES:
            open_live(page, url)
            check(url)
        open_live(page, "sagas?state=compensating")
        page.locator("#saga-table").get_by_role("link", name=shop.MARKUP).click()
        expect(page.locator("#story")).to_contain_text(f"({shop.MARKUP})")
        check("the saga with markup")
        page.get_by_role("button", name="Resolve saga").click()
        check("its dialog")
        page.keyboard.press("Escape")
        page.get_by_role("button", name="Reveal hidden fields").click()
        expect(page.get_by_text("Hidden fields are shown")).to_be_visible()
        check("its revealed timeline")
        page.goto("sagas/basket/kept")
        page.locator("#resend").click()
        expect(page.locator("#target")).to_contain_text("For the compensation of hold")
        check("the re-send of an item")


# Free text may end in an ellipsis once a good part of it shows. A table, a cell or a badge must show whole.
CUT_OFF = """() => [...document.querySelectorAll("main *")].filter((each) => {
    const isCut = getComputedStyle(each).overflowX !== "visible" && each.scrollWidth > each.clientWidth + 1;
    const isReadable = each.matches("input, select, .visually-hidden, .clip, .topic, a") && each.clientWidth >= 150;
    const sticksOut = each.matches("td .badge, td .tag") &&
        each.getBoundingClientRect().right > each.closest("td").getBoundingClientRect().right + 1;
    return sticksOut || (isCut && each.clientWidth > 1 && !isReadable && !each.matches("select, input"));
}).map((each) => `${each.tagName}.${each.className} ${each.textContent.trim().slice(0, 30)}`)"""


@pytest.mark.parametrize("width", [1280, 390])
def test_no_page_cuts_off_what_it_is_for(running, width):
    urls = ["", "sagas", "types/shop", "sagas/shop/refund", "sagas/basket/kept", "findings", "health", "health/records"]
    urls += ["dead-letters", "dead-letters/1", "audit", "accounts", "definitions"]
    with running.browse(viewport={"width": width, "height": 900}) as page:
        page.goto("dead-letters")
        page.get_by_label("Tick all on this page").check()
        with page.expect_navigation():
            page.get_by_role("button", name="Claim", exact=True).last.click()
        expect(page.locator("#letter-rows .tag").filter(has_text="admin").first).to_be_visible()
        expect(page.locator("#letter-rows").get_by_role("link", name="shop refund")).to_be_visible()
        cut = {}
        for url in urls:
            page.goto(url)
            cut[url] = page.evaluate(CUT_OFF)
            if page.evaluate("document.documentElement.scrollWidth") > width:
                cut[url].append("the page")
        assert not any(cut.values()), json.dumps(cut)


def test_an_arrow_key_in_a_filter_waits_for_enter_and_the_focus_stays(page):
    page.goto("sagas")
    page.evaluate("addEventListener('submit', () => (sessionStorage.submitted = true))")
    state = page.locator("[name=state]")
    for _ in range(3):
        state.press("ArrowDown")
    assert page.evaluate("sessionStorage.submitted") is None
    state.press("Enter")
    page.wait_for_url("**/sagas?state=started")
    expect(state).to_be_focused()

    page.get_by_label("Stuck only").press("Space")
    page.wait_for_url("**/sagas?state=started&stuck=true")
    expect(page.get_by_label("Stuck only")).to_be_focused()


def test_after_back_the_filters_show_what_is_applied(page):
    def shown():
        return page.evaluate("new URLSearchParams(new FormData(document.querySelector('.filters'))).toString()")

    page.goto("sagas?type=shop")
    page.get_by_label("Id or business key").fill("twice")
    page.locator("[name=state]").select_option("completed")
    page.wait_for_url("**/sagas?q=twice&type=shop&state=completed")
    page.go_back()
    assert shown() == "type=shop"

    # A browser under test has no back/forward cache, from which a page returns just as it was left.
    page.get_by_label("Id or business key").fill("twice")
    page.get_by_label("Started from").fill("2020-01-01T05:30")
    page.evaluate("dispatchEvent(new PageTransitionEvent('pageshow', { persisted: true }))")
    assert shown() == "type=shop"
    expect(page.get_by_label("Started from")).to_have_value("")


def test_any_text_can_be_an_id_that_a_link_leads_to(page):
    page.goto("sagas?q=awkward")
    reached = []
    for url in page.locator("#saga-table a").evaluate_all("(links) => links.map((link) => link.href)"):
        open_live(page, url)
        reached.append(json.loads(page.get_by_role("button", name="Copy the id").get_attribute("data-copy")))
    assert sorted(reached) == sorted(shop.AWKWARD_IDS)


def test_a_map_of_thirty_steps_shows_every_name_whole(page):
    page.goto("types/long")
    boxes = page.locator(".map [data-step]").evaluate_all(
        "(all) => all.map((n) => [n.dataset.step, n.scrollWidth <= n.clientWidth, n.getBoundingClientRect().toJSON()])"
    )
    assert [name for name, _, _ in boxes] == [step["name"] for step in LONG["steps"]]
    assert all(whole and box["width"] > 150 and box["right"] <= 1440 for _, whole, box in boxes)


def test_a_saga_moves_with_no_reload_and_leaves_what_the_viewer_is_doing(running, page):
    open_live(page, "sagas?q=moving")
    running.send("reserve", "moving")
    page.get_by_role("link", name="moving").click()
    page.locator("#entries summary").click()
    page.get_by_role("button", name="Resolve saga").click()
    page.keyboard.type("half a rea")

    running.send("reserved", "moving")
    running.send("charge", "moving")
    expect(page.locator("#story")).to_contain_text("waiting for charge")
    expect(page.locator("dialog li")).to_have_text(["charge has not completed", "ship has not completed"])
    expect(page.locator("#entries details[open]")).to_have_count(1)
    page.keyboard.type("son")
    page.get_by_role("button", name="Resolve", exact=True).click()
    expect(page.locator("#story")).to_contain_text("Resolved by admin (half a reason)")


def test_an_open_page_stays_on_its_run_when_the_next_begins(running, page):
    running.send("sent", "again")
    open_live(page, "sagas?q=again")
    page.get_by_role("link", name="again").wait_for()
    open_live(page, "sagas/basket/again")
    running.send("placed", "again")
    expect(page.locator("#run")).to_have_text("Run 1 of 2")
    expect(page.locator("#story")).to_contain_text("Completed in")


def test_the_row_under_the_pointer_stays_until_the_pointer_leaves(running, page):
    ids = page.locator("#saga-table a")
    running.send("reserve", "held-1")
    open_live(page, "sagas?q=held-&state=started")
    row = page.get_by_role("row").filter(has_text="held-1")
    row.hover()
    box = row.bounding_box()

    running.send("reserve", "held-2")
    running.send("charge", "held-1")
    expect(row).to_have_class("gone")
    expect(page.locator("#live")).to_have_text("Rows held")
    assert row.bounding_box() == box

    page.mouse.move(0, 0)
    expect(ids).to_have_text(["held-2"])
    expect(page.locator("#live")).to_have_text("Live")


def test_selected_text_outlasts_updates(running, page):
    running.send("reserve", "chosen-1")
    open_live(page, "sagas?q=chosen-")
    page.get_by_role("link", name="chosen-1").select_text()
    running.send("charge", "chosen-1")
    running.send("reserve", "chosen-2")
    expect(page.locator("[data-total]")).to_have_text("2 sagas")
    expect(page.get_by_role("row").filter(has_text="chosen-1")).to_contain_text("pending")
    assert page.evaluate("getSelection().toString()") == "chosen-1"


def test_a_paused_page_stands_still_and_then_catches_up(running, page):
    frames = []
    page.on("websocket", lambda socket: socket.on("framereceived", lambda frame: frames.append(frame)))
    open_live(page, "sagas?q=paused-")
    page.keyboard.press("p")
    expect(page.locator("#live")).to_have_text("Paused")
    running.send("reserve", "paused-1")
    for _ in range(900):
        if any("paused-1" in frame for frame in frames):
            break
        page.wait_for_timeout(100)
    assert any("paused-1" in frame for frame in frames)
    expect(page.get_by_text("No saga fits")).to_be_visible()
    page.locator("#live").click()
    expect(page.get_by_role("link", name="paused-1")).to_be_visible()


def test_the_keyboard_alone_finds_a_saga_and_copies_a_payload(running):
    with running.browse(permissions=["clipboard-read", "clipboard-write"]) as page:
        open_live(page, "")
        page.keyboard.type("/4711\n")
        expect(page.get_by_role("heading", level=1)).to_have_text("refund")
        expect(page.locator("#live")).to_have_text("Live")
        for key in ("j", "j", "Enter", "Tab", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("[data-copied]")).to_be_attached()
        assert json.loads(page.evaluate("navigator.clipboard.readText()")) == {
            "id": "refund",
            "order": 4711,
            "card": "[redacted]",
        }


def test_the_zone_and_the_theme_are_the_viewers_and_a_filter_keeps_its_instant(running):
    with running.browse(timezone_id="Asia/Kolkata", color_scheme="light") as page:
        page.goto("sagas?q=refund")
        expect(page.locator("#saga-table time").last).to_contain_text("UTC+5:30")
        page.get_by_label("Started from").fill("2020-01-01T05:30")
        page.get_by_role("button", name="Apply").click()
        page.wait_for_url("**/sagas?q=refund&since=2020-01-01T00%3A00%3A00.000Z")

        page.get_by_label("Account and display").click()
        page.get_by_label("Times").select_option("UTC")
        page.get_by_label("Theme").select_option("dark")
        page.reload()
        expect(page.get_by_label("Started from")).to_have_value("2020-01-01T00:00")
        expect(page.locator("#saga-table time").last).not_to_contain_text("+5:30")
        expect(page.locator("html")).to_have_css("color-scheme", "dark")


def test_a_button_in_a_shared_region_acts_as_its_viewer(page):
    open_live(page, "findings")
    page.locator(".finding").filter(has_text="pay-2").get_by_role("button", name="Acknowledge").click()
    page.get_by_role("link", name="Acknowledged 1").click()
    expect(page.get_by_text("acknowledged by admin")).to_be_visible()


def test_a_socket_with_no_session_is_told_nothing(page):
    page.goto("sagas")
    page.context.clear_cookies()
    ending = page.evaluate("""() => new Promise((resolve) => {
        const socket = new WebSocket(`ws://${location.host}${document.body.dataset.socket}?page=${location.pathname}`);
        socket.onmessage = ({ data }) => resolve(data);
        socket.onclose = ({ code }) => resolve(code);
    })""")
    assert ending == 4401


def test_a_page_says_when_it_is_no_longer_live_and_catches_up(running):
    with running.browse(tolerated="WebSocket connection") as page:
        open_live(page, "sagas?q=missed")
        running.process.kill()
        expect(page.get_by_text("This page is no longer live")).to_be_visible()
        running.send("reserve", "missed")
        running.process.start()
        expect(page.get_by_role("link", name="missed")).to_be_visible()
        expect(page.get_by_text("This page is no longer live")).to_be_hidden()
