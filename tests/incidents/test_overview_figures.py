"""The money, failures, objectives, stuck history and success rate of the overview, the type's page and the API."""

import html
import itertools
import re
from functools import partial
from random import Random
from types import SimpleNamespace

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from saga_monitor.services import query_cache
from saga_monitor.services.consumers.cause_judge import CauseJudge
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas import failures, held_money
from saga_monitor.services.sagas.waves import Share, find_high_rate, find_onset
from saga_monitor.store.amounts import scan
from saga_monitor.store.models import Saga
from saga_monitor.web.rendering.charts import percent
from tests.pages.test_overview import COUNTED
from tests.support.definitions import install
from tests.support.html import body, links, listed, listed_ids, region, words
from tests.support.shop import MARKUP

ORDER = """
version: 1
saga: order
id: id
timeout: 5s
owner: checkout
amount: {field: total, currency: currency}
dimensions: [country]
steps:
  - name: pay
    owner: payments
    runbook: https://wiki.example.com/pay
    objective: 2s
    started: pay
    completed: paid
    failed: {topic: declined, error: why}
    compensating: refund
    compensated: refunded
  - {name: ship, started: ship, completed: shipped}
dead_letters:
  - {topic: dead, format: spring}
"""
TRIP = """
version: 1
saga: trip
id: trip
timeout: 5s
amount: {field: total, currency: {fixed: EUR}}
steps:
  - {name: book, completed: booked}
  - parallel:
      - {name: hotel, started: hotel, completed: hotel_done}
      - {name: flight, started: flight, completed: flight_done}
dead_letters:
  - {topic: dead, format: spring}
"""
COMPLETED = ("pay", "paid", "ship", "shipped")


class Shop:
    """Produces sagas, and reads the pages as a viewer."""

    def __init__(self, app):
        install([DefinitionFile("order.yaml", ORDER), DefinitionFile("trip.yaml", TRIP)])
        self.app = app
        self.viewer = app.signed_in("viewer")
        self._count = 0

    def orders(self, count, topics=COMPLETED, key="id", **fields):
        """Produce that many new sagas, and return the last record of each."""
        last = []
        for _ in range(count):
            self._count += 1
            last.append([self.app.kafka.produce(topic, {key: f"o{self._count}", **fields}) for topic in topics][-1])
        return last

    def region(self, url, name):
        return region(self.viewer.get(url), name)

    def statistics(self, **query):
        return self.app.get("/statistics", role="viewer", type="order", **query)["types"][0]

    def assert_counts_match_lists(self, *urls):
        counted = {pair for url in urls for pair in COUNTED.findall(body(self.viewer.get(url)))}
        assert counted
        for count, url in counted:
            assert len(listed(self.viewer, html.unescape(url))) == int(count), url


@pytest.fixture
def shop(bare_app):
    bare_app.install()
    return Shop(bare_app)


def test_money_is_added_by_currency_and_no_total_has_a_saga_twice(shop):
    shop.orders(2, ["pay"], total="100.25", currency="EUR")
    shop.orders(1, ["pay"], total=4000, currency="JPY")
    shop.orders(1, ["pay"])
    shop.orders(1, total=999, currency="EUR")
    shop.orders(1, ["booked", "hotel", "flight"], key="trip", total=1000)
    for record in shop.orders(1, ["pay"], total=7, currency="EUR"):
        shop.app.kafka.dead_letter(record)
        shop.app.kafka.dead_letter(shop.app.kafka.produce("pay", {"id": "o7", "try": 2}))
    shop.app.skip(10)
    shop.app.kafka.dead_letter(*shop.orders(1, ["pay"], total=30, currency="EUR"))
    shop.app.ingest()

    headline = shop.region("/", "headline")
    assert "6 stuck, EUR 1,207.50 · JPY 4,000 (1 with no amount)" in headline
    assert "2 sagas with a dead letter, EUR 37.00 In all EUR 1,237.50 · JPY 4,000 " in headline
    cards = shop.region("/", "attention")
    assert "pay order 5 EUR 207.50 · JPY 4,000 (1 with no amount) payments Runbook" in cards
    assert "hotel trip 1 EUR 1,000.00 flight trip 1 EUR 1,000.00" in cards
    assert "order · pay 3 EUR 37.00 payments Runbook" in cards
    assert "EUR 207.50 · JPY 4,000 (1 with no amount) payments Runbook" in shop.region("/", "causes")
    assert links(shop.viewer.get("/"), "https:") == ["https://wiki.example.com/pay"]
    for url, name in (("/", "types"), ("/types/trip", "answers")):
        assert "1 stuck, EUR 1,000.00" in shop.region(url, name)
    figures = shop.statistics()
    assert figures["stuck_money"] == {"amounts": {"EUR": "207.50", "JPY": "4000"}, "without_amount": 1}
    assert figures["dead_letter_money"] == {"amounts": {"EUR": "37.00"}, "without_amount": 0}
    assert figures["amounts_at_risk"] == {"EUR": "237.50", "JPY": "4000"}
    shop.assert_counts_match_lists("/", "/types/order", "/types/trip")


def test_each_cause_at_one_step_has_its_own_money(shop):
    shop.orders(2, ["pay"], total=5, currency="EUR")
    shop.app.kafka.dead_letter(*shop.orders(1, ["pay"], total=300, currency="EUR"))
    shop.app.skip(10)
    CauseJudge().advance(active_definitions(fresh=True))
    assert re.search(r"^.* 2 wait .* EUR 10.00 .* 1 waits .*dead-lettered.* EUR 300.00", shop.region("/", "causes"))


def test_many_currencies_are_cut_short_in_a_row_and_whole_on_the_types_page(shop):
    for total, currency in enumerate(["AUD", "BRL", "CHF", "EUR", "GBP", "USD"], 1):
        shop.orders(1, ["pay"], total=total, currency=currency)
    shop.app.skip(10)
    assert "pay order 6 AUD 1.00 · BRL 2.00 and 4 more currencies" in shop.region("/", "attention")
    assert "6 stuck, AUD 1.00 · BRL 2.00 · CHF 3.00 · EUR 4.00 · GBP 5.00 ·" in shop.region("/types/order", "answers")


def test_stuck_sagas_that_lack_their_amount_do_not_read_as_no_money(shop):
    shop.orders(2, ["pay"])
    shop.app.skip(10)
    assert "2 stuck, no amount known" in shop.region("/types/order", "answers")
    assert "2 stuck, no amount known" in shop.region("/", "headline")


def test_a_definition_without_the_keys_shows_nothing_of_them(app):
    app.failed_charges()
    app.skip(10)
    viewer = app.signed_in("viewer")
    for url in ("/", "/types/order"):
        assert not re.search("amount|Runbook|Objective|row-notes|Why sagas roll back", body(viewer.get(url)))


def test_one_outage_in_two_types_is_one_row_of_letters(shop):
    kafka = shop.app.kafka
    for record in shop.orders(2, ["pay"], total=5, currency="EUR"):
        kafka.dead_letter(record, "the bank is down")
    for record in shop.orders(2, ["hotel"], key="trip", total=100):
        kafka.dead_letter(record, "the bank is down")
    for error in ("bad card", "bad card", "bad card", "too late", "too early", "too much"):
        kafka.dead_letter(*shop.orders(1, ["pay"]), error)
    shop.app.ingest()
    cards = shop.region("/", "attention")
    assert re.search(r"letters 10 the bank is down (order and trip|trip and order) · [a-z ]+ 4 EUR 210.00 ", cards)
    assert cards.count("the bank is down") == 1
    assert "and 1 more cause" in cards
    outage = links(shop.viewer.get("/"), r"/dead-letters\?group=")[0]
    assert len(links(shop.viewer.get(outage), r"/dead-letters/\d+$")) == 4


def check_a_hanging_shipment_is_blamed_within_the_range(shop):
    shop.orders(6, ["pay", "declined"], why="card expired")
    shop.app.skip(2 * HOUR / SECOND)
    for number in (1, 2):
        shop.orders(1, ["pay", "declined"], why=f"limit of {number}00 passed")
    shop.orders(1, ["pay", "declined"], why=MARKUP)
    hanging = shop.orders(4, ["pay", "paid", "ship"])
    shop.app.skip(10)
    for record in hanging:
        shop.app.answer(record, "refund")
    shop.app.answer(hanging[0], "refunded")
    shop.app.skip(1)

    page = shop.viewer.get("/types/order?range=1h")
    assert "Fails most · 4 sagas ship" in region(page, "answers")
    assert re.search(r"pay .* 3 failed .* ship .* 4 failed", region(page, "map"))
    reasons = region(page, "failures")
    assert "ship 4 sagas · 57.1% of those started checkout 4 had not answered in time" in reasons
    assert f"3 answered with a failure 2 limit of # passed 1 {MARKUP}" in reasons
    assert MARKUP not in body(page)
    assert "card expired" not in reasons
    assert "Fails most at ship: 4 sagas" in shop.region("/?range=1h", "types")
    assert "Fails most · 9 sagas pay" in shop.region("/types/order?range=24h", "answers")
    pay, ship = shop.statistics(range="1h")["steps"]
    assert (ship["failures"], ship["failure_kinds"], ship["failures_by_slot"][-1]) == (4, {"no_answer": 4}, 4)
    assert pay["errors"][0] == {"error": "limit of # passed", "count": 2}
    shop.assert_counts_match_lists("/types/order?range=1h")


def check_a_short_spike_shows_in_a_month_and_each_bar_lists_its_sagas(shop):
    app = shop.app
    spike = shop.orders(3, ["pay"])
    app.skip(8)
    for record in spike:
        app.answer(record, "paid")
        app.answer(record, "ship")
    app.skip(8)
    for record in spike:
        app.answer(record, "shipped")
    app.skip(3 * DAY / SECOND)
    shop.orders(1, ["pay"])
    app.skip(DAY / SECOND)

    slots = shop.statistics(range="30d")["stuck_by_slot"]
    assert [(slot["count"], slot["at_end"]) for slot in slots[-6:]] == [(0, 0), (3, 0), (0, 0), (0, 0), (1, 1), (1, 1)]
    assert [slot["count"] for slot in shop.statistics(range="15m")["stuck_by_slot"]] == [1] * 15
    page = shop.viewer.get("/types/order?range=30d")
    assert re.search("4 sagas stuck in the range.* 3 stuck between .* 1 stuck since", region(page, "stuck-history"))
    assert listed_ids(shop.viewer, links(page, ".*stuck_until")[0]) == ["o3", "o2", "o1"]
    assert "Stuck over time" not in words(shop.viewer.get("/types/trip?range=30d"))
    shop.assert_counts_match_lists("/types/order?range=30d")


ON_BOTH_STORES = [
    check_a_hanging_shipment_is_blamed_within_the_range,
    check_a_short_spike_shows_in_a_month_and_each_bar_lists_its_sagas,
]


@pytest.mark.parametrize("check", ON_BOTH_STORES)
def test_on_sqlite(shop, check):
    check(shop)


@pytest.mark.parametrize("check", [*ON_BOTH_STORES, test_money_is_added_by_currency_and_no_total_has_a_saga_twice])
def test_on_postgresql(postgres_app, check):
    check(Shop(postgres_app))


def test_of_very_many_failures_only_the_latest_are_read_and_the_page_says_so(shop, monkeypatch):
    monkeypatch.setattr(failures, "_MAX_ROLLBACKS_READ", 3)
    for _ in range(2):
        shop.orders(2, ["pay", "declined"], why="card expired")
        shop.app.skip(300)
    reasons = shop.region("/types/order?range=1h", "failures")
    assert "4 answered with a failure 2 card expired There are very many" in reasons
    shop.assert_counts_match_lists("/types/order?range=1h")


def test_a_wave_of_failures_is_announced_and_leads_to_its_sagas(shop):
    shop.orders(39, country="NL")
    shop.orders(1, ["pay", "declined"])
    shop.app.skip(300)
    assert shop.region("/", "waves") == ""
    shop.orders(2)
    shop.orders(8, ["pay", "declined"], country="DE")
    shop.app.ingest()
    shop.app.skip(1)

    for url in ("/", "/?range=30d"):
        notice = shop.region(url, "waves")
        assert "order fails more than usual at pay" in notice
        assert "80.0% failed there. Before that, 2.5% did. See the 8 failures" in notice
    assert "Nothing needs a person" not in words(shop.viewer.get("/"))
    wave_url = links(shop.viewer.get("/"), ".*failed_step")[0]
    assert len(listed(shop.viewer, wave_url)) == 8
    assert links(shop.viewer.get(wave_url), r".*field\.country=DE")

    shop.app.skip(2 * HOUR / SECOND)
    shop.orders(9, ["pay", "declined"])
    shop.app.ingest()
    [wave] = shop.statistics(range="15m")["waves"]
    assert (wave["step"], wave["failures"], wave["usual_share"]) == ("pay", 9, 9 / 50)


def test_with_no_history_many_failures_are_shown_but_not_called_unusual(shop):
    shop.orders(20)
    shop.orders(10, ["pay", "declined"])
    shop.app.ingest()
    notice = shop.region("/", "waves")
    assert "order fails often at pay" in notice
    assert "33.3% failed there. Too few came before to say what is usual. See the 10 failures" in notice
    assert "than usual" not in words(shop.viewer.get("/"))
    assert shop.statistics()["waves"][0]["usual_share"] is None


@pytest.mark.parametrize(
    ("slots", "earlier"),
    [
        pytest.param([Share(4, 4)], Share(0, 1000), id="a few cases"),
        pytest.param([Share(9, 9)], Share(0, 19), id="not many, and nothing to compare with"),
        pytest.param([Share(30, 300)], Share(0, 0), id="a low rate, and nothing to compare with"),
        pytest.param([Share(30, 100)], Share(10, 40), id="a high rate that is usual"),
        pytest.param([Share(15_000, 100_000)], Share(100_000, 1_000_000), id="a slight rise"),
        pytest.param([Share(50, 100), Share(0, 10_000)], Share(10, 1000), id="long over"),
    ],
)
def test_this_is_no_wave(slots, earlier):
    assert find_onset(slots, earlier) is None
    assert find_high_rate(slots, earlier) is None


def test_chance_is_no_wave_and_a_planted_one_is_found_with_its_beginning():
    random = Random(1)

    def slots(count, rate):
        return [Share(sum(random.random() < rate for _ in range(40)), 40) for _ in range(count)]

    assert not any(find_onset(slots(30, 0.05), Share(0, 0)) for _ in range(100))
    onsets = [find_onset(slots(26, 0.05) + slots(4, 0.35), Share(0, 0)) for _ in range(20)]
    assert {onset.slot for onset in onsets} <= {25, 26, 27}


@pytest.mark.parametrize(
    ("milliseconds", "status", "shown"),
    [(1500, "met", "met"), (1950, "too_close", "too close to tell"), (2500, "missed", "missed")],
)
def test_a_steps_p95_is_judged_against_its_objective(shop, milliseconds, status, shown):
    assert "not timed 2 s not measured" in shop.region("/types/order", "steps")
    [record] = shop.orders(1, ["pay"])
    shop.app.clock.now += milliseconds * MILLISECOND
    for topic in COMPLETED[1:]:
        shop.app.answer(record, topic)
    shop.app.ingest()
    shop.app.skip(2 * MINUTE / SECOND)
    steps = shop.region("/types/order", "steps")
    assert f"Measured in 1 of 15 periods. The objective is 2 s 2 s {shown} 5 s" in steps
    assert "Failures: none. Sagas started in 1 of 15 periods" in steps
    assert [step["objective_status"] for step in shop.statistics()["steps"]] == [status, None]


def test_an_objective_is_not_plainly_met_while_sagas_are_stuck_at_its_step(shop):
    shop.orders(1)
    shop.orders(1, ["pay"])
    shop.app.ingest()
    shop.app.skip(10)
    assert "met by those that answered" in shop.region("/types/order", "steps")


def test_the_success_rate_heeds_the_outcome_of_a_resolution(shop):
    shop.orders(3)
    shop.orders(1, ["pay", "declined"])
    shop.orders(9, ["pay"])
    shop.app.skip(10)

    def rate_after(outcome, *numbers):
        for number in numbers:
            shop.app.post(f"/sagas/order/o{number}/resolve", 200, reason="from before go-live", outcome=outcome)
        rate = shop.statistics()["success_rate"]
        for url in ("/", "/types/order"):
            assert f"{percent(rate)} success" in words(shop.viewer.get(url))
        return rate

    assert rate_after("unknown", *range(5, 10)) == 3 / 4
    assert rate_after("completed", 10) == 4 / 5
    assert rate_after("rolled_back", 11, 12, 13) == 4 / 8
    assert "for neither side if that is unknown. 5 resolved with an unknown" in shop.region("/types/order", "answers")
    shop.assert_counts_match_lists("/")


def test_no_query_of_a_page_walks_over_the_sagas(shop):
    shop.orders(1, ["pay", "declined"], why="no")
    shop.app.kafka.dead_letter(*shop.orders(1, ["pay"], total=1, currency="EUR"))
    shop.app.skip(10)
    with CaptureQueriesContext(connection) as queries:
        for url in ("/", "/types/order"):
            body(shop.viewer.get(url))
    of_sagas = [query["sql"] for query in queries if f'"{Saga._meta.db_table}"' in query["sql"]]
    assert of_sagas
    with connection.cursor() as cursor:
        for query in of_sagas:
            plan = [row[-1] for row in cursor.execute(f"EXPLAIN QUERY PLAN {query}")]
            scans = [step for step in plan if step.startswith("SCAN monitor_saga")]
            assert all(step.endswith("INDEX saga_with_letters") for step in scans), query


def test_the_statistics_refuse_an_unknown_type_or_range(shop):
    assert shop.app.fetch("/statistics", type="nothing").status_code == 404
    assert "15m, 1h" in shop.app.fetch("/statistics", range="2h").json()["detail"]
    assert [each["type"] for each in shop.app.get("/statistics")["types"]] == ["order", "trip"]


def test_a_rows_money_is_kept_only_while_its_count_holds(shop, monkeypatch):
    added_up = []
    monkeypatch.setattr(held_money, "scan", lambda sagas: added_up.append(1) or scan(sagas))
    monkeypatch.setattr(query_cache, "time", SimpleNamespace(monotonic=partial(next, itertools.count(step=0.001))))

    def money_after(letters):
        for charge in shop.orders(letters, ["pay"], total=1, currency="EUR"):
            shop.app.kafka.dead_letter(charge, "a cause of its own")
        shop.app.ingest()
        [group] = shop.app.get("/dead-letter-groups")["items"]
        return group["amounts"]["EUR"], len(added_up)

    assert [money_after(letters) for letters in (101, 0, 1)] == [("101.00", 1), ("101.00", 1), ("102.00", 2)]
