"""Lists of letters with their sagas' amounts and fields."""

import csv
import io
import json
import re

import pytest

from tests.support.app import ORDER
from tests.support.html import body, region, words

PRICED = ORDER.replace(
    "timeout: 5s",
    "timeout: 5s\nsearch: [card, invoice]\namount: {field: total, currency: currency}\ndimensions: [country]",
)
TOTALS = {"EUR": "118.10", "JPY": "5"}


def fill(app):
    """Store six sagas with a letter each, then a second letter of the first, and then an orphan."""
    app.install(text=PRICED)
    for total, currency in ((9, "EUR"), (None, None), ("100.10", "EUR"), (5, "JPY"), (9, "EUR"), (None, None)):
        app.clock.now += 1000
        app.failed_refunds(total=total, currency=currency, country="DE", card="4111", invoice="=inv")
    app.clock.now += 1000
    app.kafka.dead_letter(app.kafka.produce("free", {"id": "o0"}))
    app.ingest()
    app.clock.now += 1000
    app.kafka.dead_letter(app.kafka.produce("elsewhere", {}), "another error")
    app.ingest()
    return app


@pytest.fixture
def app(bare_app):
    return fill(bare_app)


def saga_ids(letters):
    return " ".join(letter["saga"]["id"] if letter["saga"] else "-" for letter in letters)


def test_every_total_counts_a_saga_once(app):
    letters = app.get("/dead-letters", limit=1)
    groups = app.get("/dead-letter-groups")
    assert letters["amounts"] == groups["amounts"] == TOTALS
    assert {group["step"]: group["amounts"] for group in groups["items"]} == {
        "pay": TOTALS,
        "hold": {"EUR": "9.00"},
        None: {},
    }
    assert app.get("/dead-letters", q="o2")["amounts"] == {"EUR": "100.10"}
    both_groups = groups["items"][0]["same_error"]
    assert "," in both_groups
    assert app.post("/bulk-resolves/preview", 200, group=both_groups)["amounts"] == TOTALS

    browser = app.signed_in("operator")
    page = browser.get("/dead-letters")
    assert "Letters EUR 118.10 · JPY 5" in region(page, "letters")
    assert "EUR 118.10 · JPY 5 · 2 causes together" in region(page, "groups")
    assert "EUR 118.10 · JPY 5" in words(browser.get("/dead-letters/resolve", {"group": both_groups}))

    app.post("/dead-letters/snooze", 200, ids=[app.get("/dead-letters", q="o2")["items"][0]["id"]])
    assert "Letters EUR 18.00 · JPY 5" in region(browser.get("/dead-letters"), "letters")
    assert app.get("/dead-letters", status="waiting", snoozed=True)["amounts"] == {"EUR": "100.10"}


@pytest.mark.parametrize("store", ["bare_app", pytest.param("postgres_app", marks=pytest.mark.external)])
def test_each_order_holds_across_pages_and_in_the_export(request, store):
    app = fill(request.getfixturevalue(store))
    for sort, expected in (("amount", "o2 o0 o4 o0 o3 - o5 o1"), ("waiting", "o0 o1 o2 o3 o4 o5 o0 -")):
        letters, cursor = [], ""
        while cursor is not None:
            page = app.get("/dead-letters", sort=sort, limit=2, cursor=cursor)
            letters, cursor = letters + page["items"], page["next"]
        exported = [json.loads(line) for line in body(app.fetch("/dead-letters/export", sort=sort)).splitlines()]
        assert saga_ids(letters) == expected
        assert exported == letters
    assert app.fetch("/dead-letters", sort="size").status_code == 422
    assert app.fetch("/dead-letters/export", sort="size").status_code == 422
    assert app.fetch("/dead-letters", sort="amount", cursor="7").status_code in (400, 422)


def test_rows_and_exports_have_the_sagas_fields_and_no_hidden_one(app):
    viewer = app.signed_in("viewer")
    page = viewer.get("/dead-letters?sort=amount")
    assert re.search("o2 =inv DE pay EUR 100.10 .* o0 ", region(page, "letters"))
    export = body(viewer.get("/dead-letters.csv?sort=amount"))
    first = next(csv.DictReader(io.StringIO(export)))
    assert list(first.items())[-4:] == [
        ("amount", "100.10"),
        ("currency", "EUR"),
        ("field.invoice", "'=inv"),
        ("field.country", "DE"),
    ]
    detail = app.get(f"/dead-letters/{first['id']}", "viewer")
    assert (detail["amount"], detail["search"], detail["dimensions"]) == (
        "100.10",
        {"invoice": ["=inv"]},
        {"country": "DE"},
    )
    assert "Its saga holds EUR 100.10." in words(app.signed_in("operator").get(f"/dead-letters/{first['id']}"))
    assert "4111" not in body(page) + export


def test_a_definition_with_no_amount_shows_none(bare_app):
    bare_app.install()
    bare_app.failed_refunds()
    assert "amount" not in words(bare_app.signed_in("viewer").get("/dead-letters")).lower()
