import csv
import io
import json
import re

import pytest
from django.db import connection

from saga_monitor.domain.roles import Role
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas import queries as saga_queries
from saga_monitor.services.sagas.queries import START, SagaFilter, filter_sagas
from tests.support import shop
from tests.support.html import body, links, listed_ids, words


@pytest.fixture
def stocked(site):
    site.load(
        shop.saga("ab-done", order=4711),
        shop.saga("ab-waits", ["reserve"], order=4711),
        shop.failed_refund("cd-refund", order=12),
        shop.double_charge("ef-twice"),
    )
    return site


@pytest.mark.parametrize("many", [10_000, 0], ids=["by id", "by reading the newest"])
def test_each_filter_narrows_the_list(stocked, monkeypatch, many):
    monkeypatch.setattr(saga_queries, "_MANY", many)
    for query, expected in {
        "": ["ef-twice", "cd-refund", "ab-waits", "ab-done"],
        "q=ab-": ["ab-waits", "ab-done"],
        "q=AB-": [],
        "q=%25": [],
        "q=4711&state=completed": ["ab-done"],
        "type=other": [],
        "state=started,compensating": ["cd-refund", "ab-waits"],
        "stuck=true&type=shop": ["cd-refund", "ab-waits"],
        "stuck=false": ["ef-twice", "ab-done"],
        "step=charge": ["cd-refund"],
        "waiting=5m": ["cd-refund", "ab-waits"],
        "waiting=1d": [],
        "finding=duplicate_step": ["ef-twice"],
        "until=2020-01-01T00:00Z": [],
        "since=2020-01-01T00:00Z&state=started": ["ab-waits"],
    }.items():
        assert listed_ids(stocked.viewer, f"/sagas?{query}") == expected, query


@pytest.mark.parametrize(
    ("wanted", "way"),
    [
        (SagaFilter(), "saga_by_start"),
        (SagaFilter(states=("failed",)), "saga_by_state (state=? AND type=?)"),
        (SagaFilter(type="shop", states=("started",), stuck=True), "saga_stuck"),
        (SagaFilter(type="shop", q="ab", id_prefix=True), "saga_by_id (<expr>>? AND <expr><?)"),
        (SagaFilter(finding="duplicate_step"), "monitor_saga USING INTEGER PRIMARY KEY"),
        (SagaFilter(type="shop", fields=(("order", "12"),)), "monitor_saga USING INTEGER PRIMARY KEY"),
        (SagaFilter(type="shop", error="no carrier"), "monitor_saga USING INTEGER PRIMARY KEY"),
        (SagaFilter(type="shop", stuck_since=1), "monitor_saga USING INTEGER PRIMARY KEY"),
        (SagaFilter(type="shop", failed_step="ship"), "(failed_step=?)"),
    ],
)
def test_a_list_goes_by_the_index_that_narrows_it(stocked, wanted, way):
    assert connection.vendor == "sqlite"
    assert (
        way
        in filter_sagas(active_definitions(fresh=True), Actor("anyone", Role.VIEWER), wanted)
        .order_by(f"-{START}", "-id")[:50]
        .explain()
    )


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("/sagas?state=done", "must be one of started"),
        ("/sagas?waiting=soon", "“waiting” is wrong"),
        ("/sagas?since=yesterday", "must be a time such as"),
        ("/sagas?cursor=x", "The cursor is not one"),
        ("/sagas.csv?stuck=yes", "must be one of true, false"),
        ("/sagas/shop/ab-done?cursor=1", "The cursor is not one"),
        ("/findings?finding=x", "must be one of after_resolution"),
        ("/?range=1y", "must be one of 15m"),
    ],
)
def test_a_wrong_filter_is_refused_with_its_cause(stocked, url, cause):
    assert cause in words(stocked.viewer.get(url), 422)


def test_the_search_box_goes_straight_to_the_only_saga_that_fits(stocked):
    assert stocked.viewer.get("/find", {"q": " 12 "}).url == "/sagas/shop/cd-refund"
    assert stocked.viewer.get("/find", {"q": "ef"}).url == "/sagas/shop/ef-twice"
    assert stocked.viewer.get("/find", {"q": "4711"}).url == "/sagas?q=4711"
    assert "No saga fits" in words(stocked.viewer.get("/find", {"q": "\0"}, follow=True))


def test_pages_and_exports_hold_every_saga_that_fits_once(site):
    ids = [f"s{number}" for number in range(1010)]
    site.load(shop.saga("done"), *(shop.saga(saga_id, ["reserve"]) for saga_id in ids))
    as_csv, as_lines = links(site.viewer.get("/sagas?state=started"), r"/sagas\.")
    assert listed_ids(site.viewer, "/sagas?q=s1") == [saga_id for saga_id in ids[::-1] if saga_id.startswith("s1")]
    assert [row["id"] for row in csv.DictReader(io.StringIO(body(site.viewer.get(as_csv))))] == ids[::-1]
    assert [json.loads(line)["id"] for line in body(site.viewer.get(as_lines)).splitlines()] == ids[::-1]


def test_a_formula_stays_text_in_a_spreadsheet_and_exact_in_json_lines(site):
    ids = ["=1+1", "+1", "-1", "@A1", "\t=1", " =1", "a;=1", 'a",=1', "a\n=1", "nul\0", shop.MARKUP]
    site.load(*(shop.saga(saga_id) for saga_id in ids[::-1]))
    cells = [row["id"] for row in csv.DictReader(io.StringIO(body(site.viewer.get("/sagas.csv"))))]
    assert cells[:4] == ["'=1+1", "'+1", "'-1", "'@A1"]
    assert cells[4:] == ["'\t'=1", "' =1", "a;'=1", 'a",=1', "a\n'=1", "nul␀", shop.MARKUP]
    assert [json.loads(line)["id"] for line in body(site.viewer.get("/sagas.jsonl")).splitlines()] == ids


@pytest.mark.parametrize(
    ("query", "ids", "shown"),
    [
        ("state=started&state=compensating", ["cd-refund", "ab-waits"], {"state": "started,compensating"}),
        ("state=started&state=", ["ab-waits"], {"state": "started"}),
        ("state=+started+,started&type=shop+", ["ab-waits"], {"type": "shop", "state": "started"}),
        ("q=+ab-w+&finding=+", ["ab-waits"], {"q": "ab-w"}),
        ("q=zz&q=4711&stuck=false", ["ab-done"], {"q": "4711", "stuck": "false"}),
        ("step=+reserve&stuck=true+", ["ab-waits"], {"step": "reserve", "stuck": "true"}),
    ],
)
def test_the_list_its_form_and_its_exports_read_a_query_alike(stocked, query, ids, shown):
    page = stocked.viewer.get(f"/sagas?{query}")
    assert listed_ids(stocked.viewer, f"/sagas?{query}") == ids
    for url in (*links(page, r"/sagas\.csv"), f"/sagas.csv?{query}"):
        assert [row["id"] for row in csv.DictReader(io.StringIO(body(stocked.viewer.get(url))))] == ids
    for url in (*links(page, r"/sagas\.jsonl"), f"/sagas.jsonl?{query}"):
        assert [json.loads(line)["id"] for line in body(stocked.viewer.get(url)).splitlines()] == ids

    form = body(page).partition("saga-filters")[2].partition("</form>")[0]
    chosen = re.findall(r'<select name="(\w+)">(?:(?!</select>).)*value="([^"]+)" selected', form, re.DOTALL)
    ticked = re.findall(r'name="(\w+)"\s+value="([^"]+)"\s+checked', form)
    carried = re.findall(r'type="hidden" name="(\w+)" value="([^"]+)"', form)
    assert dict(chosen + ticked + carried + re.findall(r'name="(q)"\s+value="([^"]+)"', form)) == shown


def test_the_menus_keep_their_order_whatever_is_chosen(stocked):
    def options(query):
        return re.findall(r'<option value="([^"]*)"', body(stocked.viewer.get(f"/sagas?{query}")))

    assert options("state=failed&step=ship&waiting=1h&finding=late_success") == options("")
