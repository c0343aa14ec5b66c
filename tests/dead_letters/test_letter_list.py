"""The list of letters says what is true of each cause, finds letters, and its forms survive mistakes."""

import csv
import re
from importlib import import_module

import pytest
from django.apps import apps

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.event import Original
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.store.models import AuditEntry, DeadLetter
from tests.dead_letters.charges import CARD, group_of
from tests.pages.test_form_resubmission import held_fields
from tests.support.app import ORDER
from tests.support.definitions import install
from tests.support.html import body, hidden_fields, links, region, words

LISTENER = f"Listener method 'public void com.shop.Refunds.on({'com.shop.Argument,' * 20})' threw exception; "
TRIP = """
version: 1
saga: trip
id: id
timeout: 5s
steps:
  - {name: book, started: book, completed: booked}
dead_letters:
  - {topic: dead, format: spring}
"""


@pytest.fixture
def browser(app):
    return app.signed_in("admin")


def submit(browser, action, page, **fields):
    return browser.post(action, fields, headers={"Referer": f"http://testserver{page}"}, follow=True)


def found(browser, search):
    return [
        int(url.rpartition("/")[2]) for url in links(browser.get("/dead-letters", {"q": search}), r"/dead-letters/\d+$")
    ]


def test_letters_are_shown_grouped_and_searched_by_their_root_cause(app, browser):
    trace = f"a.Wrapper\n\tat a.B\nCaused by: com.shop.StolenException: Card {CARD} is reported stolen\n\tat a.B"
    app.failed_refunds(error=f"{LISTENER}Connection timed out")
    [stolen] = app.failed_refunds(error=f"{LISTENER}Card {CARD} is reported stolen", trace=trace, card=CARD)

    assert {group["error"] for group in app.get("/dead-letter-groups")["items"]} == {
        "Connection timed out",
        "com.shop.StolenException: Card [redacted] is reported stolen",
    }
    assert found(browser, "com.shop.StolenException") == [stolen]
    assert f"#{stolen} StolenException: Card" in words(browser.get("/dead-letters"))
    page = words(browser.get(f"/dead-letters/{stolen}"))
    assert f"{LISTENER}Card [redacted] is reported stolen" in page
    assert CARD not in page


def test_a_rebuild_regroups_the_letters_of_an_earlier_release(app, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Original, "root_error", property(lambda original: original.error))
        app.failed_refunds(error=f"{LISTENER}Connection timed out")
        app.failed_refunds(error=f"{LISTENER}Card is reported stolen")
        app.kafka.dead_letter(app.kafka.produce("elsewhere", {}), f"{LISTENER}No such saga")
        app.ingest()
    assert sorted(group["count"] for group in app.get("/dead-letter-groups")["items"]) == [1, 2]

    import_module("saga_monitor.store.migrations.0009_runs_and_spellings").request_rebuild(apps, None)
    while advance_rebuild():
        pass
    errors = sorted(group["error"] for group in app.get("/dead-letter-groups")["items"])
    assert errors == ["Card is reported stolen", "Connection timed out", "No such saga"]


@pytest.mark.parametrize(("pattern", "matches"), [("^Listener method", True), ("^Connection timed out", False)])
def test_automatic_retries_match_the_full_error_and_not_the_root_cause(app, pattern, matches):
    app.install(f"auto_retry: {{attempts: 1, backoff: 1s, errors: '{pattern}'}}")
    [letter] = app.failed_refunds(error=f"{LISTENER}Connection timed out")
    app.run_for(0.5)
    planned = DeadLetter.objects.get(pk=letter)
    assert bool(planned.auto_due_at or planned.auto_retries) == matches


def test_a_cause_counts_its_claims_and_snoozes_and_can_undo_them(app, browser):
    first, _, _ = app.failed_refunds(3)
    group = group_of(first)
    app.post("/dead-letters/claim", 200, ids=[first])
    app.post("/dead-letters/snooze", 200, group=group)

    page = browser.get("/dead-letters")
    assert "1 of 3 claimed by operator-token 3 of 3 snoozed" in region(page, "groups")
    assert "Take over Release Wake" in region(page, "groups")
    assert "3 letters are waiting, but snoozed" in region(page, "letters")

    browser.post("/dead-letters/claim", {"group": group, "take_over": ""})
    browser.post("/dead-letters/wake", {"group": group})
    causes = region(browser.get("/dead-letters"), "groups")
    assert "3 of 3 claimed by admin" in causes
    assert "3 snoozed" not in causes
    claims = app.get("/audit", action="claim", actor="admin")["items"]
    assert sorted(entry["details"].get("taken_from", "") for entry in claims) == ["", "", "operator-token"]


def test_a_closed_letter_is_offered_for_nothing_and_cannot_be_claimed(app, browser):
    [letter] = app.failed_refunds()
    app.post(f"/dead-letters/{letter}/resolve", 200, reason="By hand")

    for action in ("claim", "snooze"):
        assert app.post(f"/dead-letters/{action}", 200, ids=[letter]) == {"changed": 0}
    page = body(browser.get("/dead-letters?status=all"))
    assert f'id="letter-{letter}"' in page
    assert 'name="ids"' not in page
    assert "Bulk resolve" not in page


def test_the_notice_of_a_retry_claims_no_outcome(app, browser):
    [letter] = app.failed_refunds()
    page = body(browser.post(f"/dead-letters/{letter}/retry", follow=True))
    assert '<p class="notice" role="status">You asked for a retry.' in page


def test_one_action_covers_one_error_across_saga_types(app, browser):
    def failed_booking(saga_id):
        app.kafka.dead_letter(app.kafka.produce("book", {"id": saga_id}))
        app.ingest()

    install([DefinitionFile("order.yaml", ORDER.replace(" MORE", "")), DefinitionFile("trip.yaml", TRIP)])
    [refund] = app.failed_refunds()
    [other] = app.failed_refunds(error="card stolen")
    failed_booking("t1")
    same_error = {group["id"]: group["same_error"] for group in app.get("/dead-letter-groups")["items"]}
    both = same_error[group_of(refund)]
    assert same_error[group_of(other)] == group_of(other)

    [url] = links(browser.get("/dead-letters"), ".*bulk-retries/new.*%2C")
    preview = browser.get(url)
    assert "Retry 2 letters" in words(preview)
    assert app.post("/dead-letters/claim", 200, group=both) == {"changed": 2}
    app.post("/dead-letters/claim", 404, group=f"{both},mistyped")
    failed_booking("t2")
    assert app.post("/bulk-retries", 202, group=both, as_of=hidden_fields(preview)["as_of"])["total"] == 2


def test_a_letter_is_found_by_its_number_and_by_the_start_of_its_sagas_id(app, browser):
    letters = app.failed_refunds(11)
    app.post(f"/dead-letters/{letters[2]}/resolve", 200, reason="By hand")
    assert found(browser, f"#{letters[2]}") == found(browser, f" {letters[2]} ") == [letters[2]]
    assert found(browser, "o1") == [letters[10], letters[1]]
    assert found(browser, "9" * 30) == found(browser, "%") == []


@pytest.mark.parametrize(("action", "field"), [("comment", "text"), ("resolve", "reason")])
def test_a_line_break_counts_once(app, browser, action, field):
    [letter] = app.failed_refunds()
    browser.post(f"/dead-letters/{letter}/{action}", {field: "a\r\n" * 1999 + "ab"})
    assert AuditEntry.objects.get(letter_id=letter).reason == "a\n" * 1999 + "ab"


def test_a_mistake_leads_back_to_its_form_with_what_was_typed(app, browser):
    [letter] = app.failed_refunds()
    [url] = links(browser.get("/dead-letters"), ".*bulk-retries/new")
    fields = hidden_fields(browser.get(url)) | {"rate": "7", "canary": "1e1"}

    again = submit(browser, "/bulk-retries/start", url, **fields)
    assert "The canary must be a whole number." in words(again)
    assert held_fields(again)["rate"] == ["7"]

    page = f"/dead-letters/resolve?ids={letter}"
    assert "Give a reason" in words(submit(browser, "/dead-letters/resolve", page, ids=letter, reason=" "))
    for action in ("/dead-letters/resolve", url.partition("?")[0]):
        assert "Tick some letters first." in words(submit(browser, action, "/dead-letters"))


@pytest.mark.parametrize("card", ["[redacted]", "none"])
def test_a_json_typo_is_named_by_line_and_column_and_the_reason_is_kept(app, browser, card):
    [letter] = app.failed_refunds(card=CARD)
    value = f'{{\r\n  "id": "o0"\r\n  "card": "{card}"\r\n}}'
    page = browser.post(f"/dead-letters/{letter}/edit", {"value": value, "topic": "refund", "reason": "Ticket 7"})
    assert "not valid JSON at line 3, column 3" in words(page)
    assert hidden_fields(page)["reason"] == "Ticket 7"


def test_the_audit_page_finds_the_start_of_an_id_and_a_name_in_any_case(app, browser):
    app.post("/dead-letters/claim", 200, ids=app.failed_refunds(2))

    def exported(query):
        return [row["saga_id"] for row in csv.DictReader(body(browser.get(f"/audit.csv?{query}")).splitlines())]

    assert sorted(exported("target=o&actor=OPERATOR-token")) == ["o0", "o1"]
    assert exported("target=o1") == ["o1"]
    assert app.get("/audit", target="o")["items"] == []


def test_the_audit_log_names_the_saga_and_gives_its_pickers_a_zone(app, browser):
    [letter] = app.failed_refunds()
    app.post("/dead-letters/claim", 200, ids=[letter])
    [entry] = csv.DictReader(body(app.fetch("/audit/export", format="csv", action="claim")).splitlines())
    assert list(entry.items())[-3:] == [("saga_type", "order"), ("saga_id", "o0"), ("part_of", "")]
    since = hidden_fields(browser.get("/audit?since=2026-01-31T03:00"))["since"]
    assert since.startswith("2026-01-31T03:00")
    assert since.endswith("Z")


def test_the_audit_log_folds_a_long_comment_and_lets_the_browser_show_when_a_snooze_ends(app):
    [letter] = app.failed_refunds()
    app.post(f"/dead-letters/{letter}/comments", 201, text="word " * 100 + "the end")
    app.post("/dead-letters/snooze", 200, ids=[letter])
    page = app.signed_in("viewer").get("/audit").text
    assert re.search(r"<details[^>]*>\s*<summary>[^<]*…</summary>\s*<p[^>]*>[^<]*the end</p>", page)
    assert 'until <time datetime="2027-01-15T09:00:00' in page
