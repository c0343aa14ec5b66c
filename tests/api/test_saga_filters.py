"""One filter means the same sagas on the page, in its exports, in the API and for an action."""

import csv
import html
import io
import json
import re
from urllib.parse import parse_qs, urlencode

import pytest

from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import SECOND, iso
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions, request_full_rebuild
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.near_misses import meant_name
from saga_monitor.services.sagas import listing, queries
from saga_monitor.services.sagas.filter_parser import (
    FILTER_KEYS,
    filter_of_action,
    filter_params,
    filter_query,
    shown_params,
)
from saga_monitor.store.models import SearchTerm
from saga_monitor.web.api.inputs import SagaFilterQuery
from saga_monitor.web.views.sagas import saga_list
from tests.support.app import ORDER_WITH_DECLINES, START
from tests.support.html import body, hidden_fields, listed_ids, words

DEFINITION = (
    ORDER_WITH_DECLINES
    + """
search: [order, invoice, card, lines.*.sku]
amount: {field: total, currency: currency}
dimensions: [country, pay.state]
"""
)
CARD = "4242-secret-4242"
NEWEST_FIRST = ["fresh", "late", "letter", "declined", "ab-2", "ab"]


def at(seconds):
    return iso(START + seconds * SECOND)


def play(app, saga_id, topics, **fields):
    for topic in topics.split():
        record = app.kafka.produce(topic, {"id": saga_id, **fields})
    return record


def stock(app):
    """Store six sagas. `ab-2` and `letter` are stuck from second 5, and `late` from 25 to 40. It is now second 50."""
    app.install(text=DEFINITION)
    done = "hold held pay paid shipped"
    play(app, "ab", done, order=7, invoice=7, card=CARD, total="9.5", currency="EUR", country="DE")
    play(app, "ab-2", "hold", order=8, total=100, currency="EUR", country="de", pay={"state": "=1+1"})
    app.ingest()
    play(app, "ab-2", "hold", invoice=8, lines=[{"sku": "x"}, {"sku": "y"}])
    why = f"card {CARD} declined with 51"
    play(app, "declined", "held pay declined free", card=CARD, invoice=CARD, why=why, total=5, currency="USD")
    app.kafka.dead_letter(play(app, "letter", "held pay", country="DE", order=9), "=timeout after 30 s")
    app.skip(20)
    play(app, "late", "hold", total="-3", currency="EUR", country="F\0R")
    app.skip(20)
    play(app, "late", "held pay paid shipped")
    app.skip(9)
    play(app, "fresh", "hold", total="100.00", currency="EUR", order="DE")
    app.skip(1)
    return app


@pytest.fixture
def stocked(bare_app):
    return stock(bare_app)


@pytest.fixture(
    params=[
        pytest.param("bare_app", marks=pytest.mark.django_db),
        pytest.param("postgres_app", marks=pytest.mark.external),
    ]
)
def on_each_database(request):
    return stock(request.getfixturevalue(request.param))


def api_ids(app, query, limit=100, role="operator"):
    found, cursor = [], ""
    while cursor is not None:
        page = app.get("/sagas", role, **parse_qs(query), limit=limit, cursor=cursor)
        assert page["next"] != cursor
        found, cursor = found + [saga["id"] for saga in page["items"]], page["next"]
    return found


def csv_rows(client, query=""):
    return list(csv.DictReader(io.StringIO(body(client.get(f"/sagas.csv?{query}")))))


def action_ids(given):
    definitions = active_definitions()
    sagas = queries.filter_sagas(definitions, Actor("olga", Role.OPERATOR), filter_of_action(definitions, given))
    return sorted(saga.external_id for saga in sagas)


EXPECTED = {
    "type=order&state=completed,failed": ["late", "declined", "ab"],
    "stuck=True": ["letter", "ab-2"],
    "stuck=0&step=hold": ["fresh"],
    "q=ab&match=exact": ["ab"],
    "q=ab&match=prefix": ["ab-2", "ab"],
    "q=DE&match=exact": ["fresh"],
    'q="country":"DE"': [],
    "waiting=30s": ["letter", "ab-2"],
    f"since={at(10)}&until={at(45)}": ["late"],
    "cause=unknown": ["letter", "ab-2"],
    "cause=dead_lettered&group=g&topic=t&partition=0": [],
    "finding=late_success": [],
    "outcome=rolled_back": ["declined"],
    "field.country=DE": ["letter", "ab"],
    "field.country=de&field.country=F%00R": ["late", "ab-2"],
    "field.country=D": [],
    "field.country=DE&field.order=7": ["ab"],
    "field.pay.state=%3D1%2B1": ["ab-2"],
    "field.invoice=7": ["ab"],
    "field.invoice=8": ["ab-2"],
    "field.invoice=9": [],
    "field.lines.*.sku=y": ["ab-2"],
    f"field.card={CARD}": ["declined", "ab"],
    "failed_step=pay&failure_kind=failed": ["declined"],
    f"failed_step=pay&since={at(0)}": ["declined"],
    "failed_step=hold": [],
    "failure_kind=no_answer": [],
    "error=card [redacted] declined with %23": ["declined"],
    "error=%3Dtimeout after 99 s": ["letter"],
    f"stuck_since={at(30)}&stuck_until={at(35)}": ["late", "letter", "ab-2"],
    f"stuck_since={at(45)}": ["letter", "ab-2"],
    f"stuck_until={at(24)}": ["letter", "ab-2"],
    f"stuck_until={at(4)}": [],
    "sort=amount": ["fresh", "ab-2", "ab", "late", "declined", "letter"],
    "sort=waiting": ["ab-2", "letter", "fresh", "late", "declined", "ab"],
    "sort=amount&field.country=DE": ["ab", "letter"],
}


def test_the_table_has_every_filter_and_the_api_describes_them():
    assert {key for query in EXPECTED for key in parse_qs(query)} >= set(FILTER_KEYS)
    assert set(SagaFilterQuery.model_fields) == set(FILTER_KEYS)


def test_the_page_its_exports_the_api_and_an_action_select_the_same_sagas(on_each_database, monkeypatch):
    app = on_each_database
    pages = app.signed_in("operator")
    for query, expected in EXPECTED.items():
        assert listed_ids(pages, f"/sagas?{query}") == expected, query
        assert [row["id"] for row in csv_rows(pages, query)] == expected, query
        assert api_ids(app, query) == expected, query
        assert action_ids(query) == sorted(expected), query
    monkeypatch.setattr(queries, "_MANY", 0)
    for query, expected in EXPECTED.items():
        assert action_ids(query) == sorted(expected), f"{query}, where many match"


def test_each_order_is_paged_with_no_saga_twice_or_missed(on_each_database, monkeypatch):
    app = on_each_database
    pages = app.signed_in("viewer")
    monkeypatch.setattr(saga_list, "_PAGE_SIZE", 4)
    monkeypatch.setattr(listing, "_SAGAS_PER_QUERY", 2)
    for query in ("sort=amount", "sort=waiting", "q=ab&match=prefix", "field.country=DE"):
        lines = body(pages.get(f"/sagas.jsonl?{query}")).splitlines()
        assert [json.loads(line)["id"] for line in lines] == EXPECTED[query]
        assert listed_ids(pages, f"/sagas?{query}") == EXPECTED[query]
        for limit in (1, 2, 3):
            assert api_ids(app, query, limit) == EXPECTED[query]
    of_another_order = app.get("/sagas", sort="waiting", limit=1)["next"]
    for cursor in (of_another_order, "1_1", "amount_1_x_EUR", "rest_x"):
        assert app.fetch("/sagas", sort="amount", cursor=cursor).status_code == 400
    assert app.fetch("/sagas", cursor=of_another_order).status_code == 400


def test_a_filter_survives_being_written_as_a_query_or_as_json(stocked):
    definitions = active_definitions()
    for query in (*EXPECTED, "waiting=1.5h", "waiting=0.001ms", "since=0", "q=+a+"):
        saga_filter = filter_of_action(definitions, query)
        assert filter_of_action(definitions, filter_query(saga_filter)) == saga_filter
        assert filter_of_action(definitions, json.loads(json.dumps(filter_params(saga_filter)))) == saga_filter


def test_only_a_page_finds_the_start_of_an_id_unasked_and_it_passes_that_on(stocked):
    page = stocked.signed_in("operator").get("/sagas?q=+ab")
    assert api_ids(stocked, "q=ab") == action_ids({"q": "ab"}) == ["ab"]
    assert page.context["listing"].total == 2
    assert action_ids(page.context["filter_query"]) == ["ab", "ab-2"]


def test_an_action_takes_json_values_and_refuses_whatever_would_widen_it(stocked):
    assert action_ids({"stuck": True, "state": ["started", "pending"], "field.order": 8}) == ["ab-2"]
    assert action_ids({"stuck": False, "field.order": [7, 8.0], "since": START // SECOND}) == ["ab"]
    for given, cause in [
        ({"untill": at(0)}, "Did you mean “until”?"),
        ({"colour": "red"}, "no filter “colour”. Use one of q, "),
        ({"limit": 5}, "no filter “limit”"),
        ({"field": {"country": "DE"}}, "Did you mean “field."),
        ({"until": None}, "“until” is empty"),
        ({"type": " "}, "“type” is empty"),
        ({"state": []}, "“state” is empty"),
        ({"state": ","}, "“state” is empty"),
        ({"field.country": ["DE", None]}, "“field.country” is empty"),
        ("stuck=true&until=", "“until” is empty"),
        ({"type": ["order", "other"]}, "takes one value"),
        ({"step": {"name": "pay"}}, "must be a text"),
        ({"group": "payments"}, "narrows “cause”"),
        ({"waiting": 300}, "'300' is not a duration"),
        ({"state": "stuck"}, "must be one of started"),
        ({"stuck_since": at(9), "stuck_until": at(1)}, "must not be before"),
        ({"field.order": list(range(101))}, "at most 100"),
    ]:
        with pytest.raises(InvalidError, match=re.escape(cause)):
            action_ids(given)


def test_a_near_miss_of_a_filter_is_refused_and_an_unrelated_parameter_is_not(stocked):
    pages = stocked.signed_in("viewer")
    for key, meant in {
        "untill": "until",
        "Stuck": "stuck",
        "states": "state",
        "status": "state",
        "waiting_for": "waiting",
        "stuck_from": "stuck",
        "limt": "limit",
        "country": "field.country",
        "field_country": "field.country",
        "fields.country": "field.country",
        "field[country]": "field.country",
        "field.contry": "field.country",
    }.items():
        response = stocked.fetch("/sagas", **{key: "x"})
        assert (response.status_code, f"Did you mean “{meant}" in response.json()["detail"]) == (400, True), key
    assert stocked.fetch("/sagas", **{"field.colour": ""}).status_code == 400
    for path in ("/sagas", "/sagas.csv", "/sagas.jsonl"):
        assert "Did you mean “until”?" in words(pages.get(f"{path}?untill=x"), 400)
    unrelated = urlencode(dict.fromkeys(["_", "t", "v", "cb", "ts", "nocache", "utm_source", "page", "format"], "1"))
    assert api_ids(stocked, unrelated) == listed_ids(pages, f"/sagas?{unrelated}") == NEWEST_FIRST


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("Q", "q"),
        ("tpye", "type"),
        ("sagaType", "type"),
        ("state[]", "state"),
        ("failed-step", "failed_step"),
        ("stuckSince", "stuck_since"),
        ("fiding", "finding"),
        ("before", "until"),
        ("time", None),
        ("timestamp", None),
        ("r", None),
        ("", None),
        ("é" * 5000, None),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_counts_as_a_near_miss(name, meant):
    assert meant_name(name, FILTER_KEYS) == meant


def test_every_route_of_the_api_refuses_a_near_miss_of_its_own_parameters(stocked):
    for path, key, meant in [
        ("/dead-letters", "state", "status"),
        ("/dead-letters/export", "fromat", "format"),
        ("/audit", "Actor", "actor"),
        ("/unmatched", "cursors", "cursor"),
        ("/sagas/order/ab", "revael", "reveal"),
    ]:
        response = stocked.fetch(path, **{key: "x"})
        assert (response.status_code, f"“{meant}”?" in response.json()["detail"]) == (400, True), path
        assert stocked.fetch(path, _="1", nocache="1").status_code == 200
    stocked.post("/sagas/order/ab-2/resolve?Run=2", 400, reason="the wrong run")
    assert stocked.get("/sagas/order/ab-2")["state"] == "started"


def test_a_viewer_can_neither_see_nor_confirm_a_hidden_value(stocked):
    viewer, operator = stocked.signed_in("viewer"), stocked.signed_in("operator")
    for path in ("/sagas", "/sagas.csv", "/sagas.jsonl", "/api/v1/sagas", "/api/v1/sagas/order/declined"):
        assert CARD not in body(operator.get(path))
        assert viewer.get(path, {"field.card": "a guess"}).status_code == (200 if "order" in path else 403)
    assert CARD not in body(viewer.get("/sagas/order/declined"))
    for query in (f"q={CARD}", f"field.invoice={CARD}"):
        assert (api_ids(stocked, query, role="viewer"), "declined" in api_ids(stocked, query)) == ([], True)

    definitions = active_definitions()
    given = {"q": CARD, "field.card": "4111", "field.invoice": CARD, "field.order": "7"}
    shown = shown_params(definitions, filter_of_action(definitions, given))
    assert shown == dict.fromkeys(given, "[redacted]") | {"match": "exact", "field.order": "7"}


def test_a_rebuild_stores_the_terms_of_shared_values_and_dimensions(stocked):
    SearchTerm.objects.all().delete()
    request_full_rebuild()
    while advance_rebuild():
        pass
    assert action_ids("field.invoice=7&field.order=7&field.country=DE") == ["ab"]


def test_a_rare_dimension_is_found_by_an_index(stocked):
    definitions = active_definitions()
    saga_filter = filter_of_action(definitions, "type=order&field.country=DE")
    plan = queries.filter_sagas(definitions, Actor("anyone", Role.VIEWER), saga_filter).order_by("-start").explain()
    assert "term_by_value" in plan
    assert "monitor_saga USING INTEGER PRIMARY KEY" in plan


def test_a_dimension_that_an_earlier_record_replaces_is_found_by_its_new_value_alone(stocked):
    now, stocked.clock.now = stocked.clock.now, START - SECOND
    play(stocked, "ab", "hold", country="NL")
    stocked.clock.now = now
    stocked.ingest()
    assert (action_ids("field.country=NL"), action_ids("field.country=DE")) == (["ab"], ["letter"])


def test_a_stored_saga_has_its_amount_fields_failure_and_stuck_periods(stocked):
    listed = {saga["id"]: saga for saga in stocked.get("/sagas")["items"]}
    for saga_id, expected in {
        "ab": {
            "amount": "9.50",
            "currency": "EUR",
            "dimensions": {"country": "DE"},
            "error": None,
            "stuck_periods": [],
        },
        "ab-2": {"search": {"order": ["8"], "invoice": ["8"], "lines.*.sku": ["x", "y"]}, "resolved_as": None},
        "declined": {"failed_step": "pay", "failure_kind": "failed", "error": "card [redacted] declined with 51"},
        "letter": {"amount": None, "currency": None, "error": "=timeout after 30 s"},
    }.items():
        assert expected.items() <= listed[saga_id].items() <= stocked.get(f"/sagas/order/{saga_id}").items()
    [period] = listed["late"]["stuck_periods"]
    assert (period["steps"], period["began"][:19], period["ended"][:19]) == (["hold"], at(25)[:19], at(40)[:19])

    stocked.post("/sagas/order/ab-2/resolve", 200, reason="from before go-live")
    assert stocked.get("/sagas/order/ab-2")["resolved_as"] == "unknown"
    assert api_ids(stocked, "outcome=unknown") == ["ab-2"]


def test_an_export_adds_its_columns_after_the_released_ones_and_keeps_them_safe(stocked):
    viewer = stocked.signed_in("viewer")
    rows = {row["id"]: row for row in csv_rows(viewer)}
    assert ",".join(rows["ab"]) == (
        "type,id,state,stuck,at_steps,dead_letters,findings,started_at,progress_at,cause,run,items,"
        "amount,currency,failed_step,failure_kind,error,resolved_as,"
        "field.order,field.invoice,field.lines.*.sku,field.country,field.pay.state"
    )
    assert (rows["late"]["amount"], rows["late"]["currency"], rows["letter"]["amount"]) == ("-3.00", "EUR", "")
    assert (rows["ab-2"]["field.lines.*.sku"], rows["ab-2"]["field.pay.state"]) == ("x, y", "'=1+1")
    assert rows["letter"]["error"] == "'=timeout after 30 s"


def test_the_list_shows_amounts_fields_and_errors(stocked):
    shown = words(stocked.signed_in("viewer").get("/sagas"))
    for text in ("EUR 9.50", "order 7 · invoice 7 · country DE", "card [redacted] declined", "=timeout after 30 s"):
        assert text in shown


def test_a_definition_with_no_amount_has_no_column_or_order_for_it(app):
    app.failed_charges()
    assert "amount" not in body(app.signed_in("viewer").get("/sagas")).lower()


def test_each_chip_removes_its_own_condition_and_the_form_keeps_those_that_it_cannot_set(stocked):
    query = "type=order&cause=no_reply&group=%3Cg%3E&error=down&sort=waiting&field.country=DE&field.country=FR"
    page = stocked.signed_in("viewer").get(f"/sagas?{query}")
    chips = re.findall(r'<li class="chip">\s*(.*?)\s*<a href="/sagas\?([^"]*)"', body(page), re.DOTALL)
    removed = {
        re.sub("<[^>]*>", "", label): set(query.split("&")) - set(html.unescape(rest).split("&"))
        for label, rest in chips
    }
    assert removed == {
        "Type: order": {"type=order"},
        "Stuck because: no reply": {"cause=no_reply", "group=%3Cg%3E"},
        "Consumer group: &lt;g&gt;": {"group=%3Cg%3E"},
        "Error: down": {"error=down"},
        "country: DE": {"field.country=DE"},
        "country: FR": {"field.country=FR"},
    }
    assert {"group": "<g>", "error": "down"}.items() <= hidden_fields(page).items()
    assert body(page).count('type="hidden" name="field.country"') == 2
