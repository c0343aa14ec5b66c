"""Resolving a set of sagas: what it closes, what it leaves alone, and what it records."""

import re
from decimal import Decimal

import pytest
from django.db import OperationalError

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import HOUR, SECOND, iso
from saga_monitor.services.dead_letters import resolve_sagas as service
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.sagas import selection
from saga_monitor.services.sagas.old_sagas import OldSagas, count_old_sagas
from saga_monitor.store import metrics
from saga_monitor.store.models import AuditEntry, DefinitionVersion, Finding, Installation, OutboxMessage, Saga
from saga_monitor.store.models.installation import Source
from tests.support.app import ORDER, START
from tests.support.definitions import install
from tests.support.html import body, hidden_fields, links, row_of, words

PRICED = ORDER.replace(
    "timeout: 5s",
    "timeout: 5s\nsearch: [card]\namount: {field: total, currency: currency}\ndimensions: [country]",
)
RESOLVE, PREVIEW = "/saga-resolutions", "/saga-resolutions/preview"
STUCK = {"stuck": True}


@pytest.fixture
def app(bare_app):
    bare_app.install(text=PRICED)
    return bare_app


def begin(app, *saga_ids, **fields):
    for saga_id in saga_ids:
        app.kafka.produce("hold", {"id": saga_id, "total": "10.10", "currency": "EUR"} | fields)
    app.ingest()


def stick(app, *saga_ids, **fields):
    begin(app, *saga_ids, **fields)
    app.skip(6)


def play(app, saga_id, *topics):
    for topic in topics:
        app.kafka.produce(topic, {"id": saga_id})
    app.ingest()


def resolved():
    return dict(Saga.objects.filter(state="resolved").values_list("external_id", "resolved_as"))


def counted_outcomes():
    return {label: count for (_, _, label, _), count in metrics.read_counters([metrics.RESOLVED]).items()}


@pytest.mark.parametrize("store", ["bare_app", pytest.param("postgres_app", marks=pytest.mark.external)])
def test_a_filter_is_previewed_and_resolved_with_its_amounts_and_its_outcome(request, store):
    app = request.getfixturevalue(store)
    app.install(text=PRICED)
    stick(app, "a", "b", country="DE")
    stick(app, "c", country="DE", total=500, currency="JPY")
    stick(app, "d", country="FR")
    german = {"type": "order", "field.country": "DE"}

    preview = app.post(PREVIEW, 200, filter=german)
    assert (preview["count"], preview["amounts"], resolved()) == (3, {"EUR": "20.20", "JPY": "500"}, {})
    answer = app.post(RESOLVE, 200, filter=german, reason="refunded", outcome="rolled_back", as_of=preview["as_of"])

    assert (answer["resolved"], answer["amounts"], answer["skipped"]) == (3, preview["amounts"], 0)
    assert resolved() == dict.fromkeys("abc", "rolled_back")
    assert counted_outcomes() == {"rolled_back": 3}
    parts = app.get("/audit", part_of=answer["action_id"])["items"]
    assert [(each["saga_id"], each["reason"], each["details"]["outcome"]) for each in parts] == [
        (saga_id, "refunded", "rolled_back") for saga_id in "cba"
    ]
    assert "3 sagas" in words(app.signed_in("viewer").get("/audit"))


@pytest.mark.parametrize("is_stored", [True, False], ids=["a preview", "any other time"])
def test_as_of_leaves_alone_what_became_stuck_or_moved_afterwards(app, is_stored):
    stick(app, "same", "repeats", "moves", "ends", "gains-a-letter")
    begin(app, "stuck-later")
    app.skip(1)
    as_of = app.post(PREVIEW, 200, filter=STUCK)["as_of"] if is_stored else iso(app.clock.now)
    app.skip(1)
    play(app, "repeats", "hold")
    play(app, "moves", "held")
    play(app, "ends", "held", "paid", "shipped")
    app.kafka.dead_letter(app.kafka.produce("hold", {"id": "gains-a-letter"}))
    stick(app, "new")

    answer = app.post(RESOLVE, 200, filter=STUCK, reason="old", as_of=as_of)
    assert resolved() == {"same": "unknown", "repeats": "unknown"}
    assert answer["skipped_because"] == ({"moved_on": 3} if is_stored else {})


def test_a_saga_that_the_preview_skipped_is_not_resolved_once_it_is_stuck(app):
    stick(app, "stuck")
    begin(app, "live")
    preview = app.post(PREVIEW, 200, filter={"type": "order"})
    assert (preview["count"], preview["skipped_because"]) == (1, {"in_flight": 1})
    app.post(RESOLVE, 200, filter={"q": "live"}, reason="x", as_of=preview["as_of"], include_in_flight=True)
    assert resolved() == {}
    app.skip(6)
    app.post(RESOLVE, 200, filter={"type": "order"}, reason="x", as_of=preview["as_of"])
    assert list(resolved()) == ["stuck"]


@pytest.mark.parametrize(
    ("request_body", "closed"),
    [
        ({"filter": {"type": "order"}}, {"stuck"}),
        ({"filter": "state=started,completed"}, {"stuck"}),
        ({"filter": {"type": "order"}, "include_in_flight": True}, {"stuck", "live"}),
        ({"filter": {"stuck": False}}, {"live"}),
        ({"filter": {"type": "another"}}, set()),
    ],
)
def test_a_saga_in_flight_is_closed_only_if_the_request_says_so(app, request_body, closed):
    stick(app, "stuck")
    begin(app, "live")
    play(app, "done", "held", "paid", "shipped")
    assert app.post(PREVIEW, 200, **request_body)["count"] == len(closed)
    assert app.post(RESOLVE, 200, reason="clean-up", **request_body)["resolved"] == len(closed)
    assert set(resolved()) == closed
    assert AuditEntry.objects.filter(action="resolve_sagas").exists() == bool(closed)


def test_a_bad_request_closes_nothing_and_names_its_cause(app, monkeypatch):
    stick(app, "a", "b")
    for changes, cause in [
        ({"filter": {}}, "filter is empty"),
        ({"filter": {"sort": "amount"}}, "filter is empty"),
        ({"filter": {"stuk": True}}, "stuk"),
        ({"filter": {"type": ""}}, "is empty"),
        ({"outcome": "failed"}, "outcome"),
        ({"reason": " "}, "reason"),
        ({"as_of": "yesterday"}, "as_of"),
    ]:
        assert cause in app.post(RESOLVE, 422, **({"filter": STUCK, "reason": "x"} | changes))["detail"]
    app.post(RESOLVE, 403, "viewer", filter=STUCK, reason="x")
    monkeypatch.setattr(selection, "MAX_SAGAS", 1)
    assert "Narrow it" in app.post(RESOLVE, 422, filter=STUCK, reason="x")["detail"]
    assert resolved() == {}


def test_letters_are_closed_with_their_sagas_unless_a_retry_is_being_sent(app):
    in_kafka, sending, queued = app.failed_refunds(3)
    app.skip(6)
    app.post(f"/dead-letters/{in_kafka}/retry", 202)
    app.run_for(1)
    for letter in (sending, queued):
        app.post(f"/dead-letters/{letter}/retry", 202)
    OutboxMessage.objects.filter(letter=sending).update(state=OutboxState.SENDING)

    preview = app.post(PREVIEW, 200, filter=STUCK)
    answer = app.post(RESOLVE, 200, filter=STUCK, reason="paid out")

    assert (preview["count"], preview["dead_letters"], preview["sends_in_kafka"]) == (2, 2, 1)
    assert answer["skipped_because"] == preview["skipped_because"] == {"being_sent": 1}
    assert "already in Kafka" in answer["warning"]
    assert [app.status(letter) for letter in (in_kafka, sending, queued)] == ["resolved", "retrying", "resolved"]
    assert OutboxMessage.objects.get(letter=queued).state == OutboxState.CANCELLED


@pytest.mark.parametrize("is_previewed", [True, False])
def test_an_ended_saga_keeps_its_outcome_and_only_a_preview_acknowledges_its_finding(app, is_previewed):
    play(app, "a", "held", "paid", "lost", "free", "refund", "refunded", "shipped")
    app.skip(6)
    ended = Saga.objects.get()
    assert (ended.state, bool(ended.findings)) == ("failed", True)
    preview = app.post(PREVIEW, 200, filter={"q": "a"})
    assert sum(preview["new_findings"].values()) == Finding.objects.count()

    as_of = preview["as_of"] if is_previewed else None
    app.post(RESOLVE, 200, filter={"q": "a"}, reason="x", outcome="completed", as_of=as_of)
    assert Saga.objects.values_list("state", "outcome").get() == ("resolved", "failed")
    assert Finding.objects.filter(acknowledged_at=None).exists() != is_previewed


def test_a_saga_that_moves_while_the_action_runs_is_left_alone(app, monkeypatch):
    stick(app, "a")
    stick(app, "b")
    resolve_chunk = service._resolve_chunk

    def move_b_afterwards(*arguments):
        resolve_chunk(*arguments)
        play(app, "b", "held")

    monkeypatch.setattr(service, "_SAGAS_PER_TRANSACTION", 1)
    monkeypatch.setattr(service, "_resolve_chunk", move_b_afterwards)
    assert app.post(RESOLVE, 200, filter=STUCK, reason="x")["skipped_because"] == {"moved_on": 1}
    assert list(resolved()) == ["a"]


def test_an_interruption_leaves_a_true_record_and_a_repeat_resolves_the_rest_once(app, monkeypatch):
    stick(app, "a", "b", "c")
    request = {"filter": STUCK, "reason": "old", "as_of": app.post(PREVIEW, 200, filter=STUCK)["as_of"]}
    save_all = service.audit.save_all

    def fail_in_the_second_transaction(entries):
        if AuditEntry.objects.filter(action="resolve_saga").exists():
            raise OperationalError("the connection is lost")
        save_all(entries)

    with monkeypatch.context() as patch:
        patch.setattr(service, "_SAGAS_PER_TRANSACTION", 2)
        patch.setattr(service.audit, "save_all", fail_in_the_second_transaction)
        app.post(RESOLVE, 503, key="once", **request)
    assert len(resolved()) == 2
    assert "2 sagas of the 3 selected" in words(app.signed_in("viewer").get("/audit"))

    answer = app.post(RESOLVE, 200, key="once", **request)
    assert (answer["resolved"], app.post(RESOLVE, 200, key="once", **request)) == (1, answer)
    assert (AuditEntry.objects.filter(action="resolve_saga").count(), counted_outcomes()) == (3, {"unknown": 3})


def test_the_audit_log_has_the_filter_without_its_hidden_values(app):
    stick(app, "a", card="4111")
    app.post(RESOLVE, 200, filter={"type": "order", "field.card": "4111"}, reason="x")
    [entry] = app.get("/audit", "viewer", action="resolve_sagas")["items"]
    assert "type=order" in entry["details"]["selection"]
    assert "4111" not in entry["details"]["selection"]


def test_one_saga_takes_an_outcome_which_reopening_clears(app):
    stick(app, "a")
    [letter] = app.failed_refunds()
    browser = app.signed_in("operator")
    app.post("/sagas/order/a/resolve", 422, reason="x", outcome="done")
    app.post("/sagas/order/a/resolve", 200, reason="shipped by hand", outcome="completed")
    page = words(browser.get("/sagas/order/a"))
    assert "Resolved by operator-token as completed" in page
    assert "Outcome: completed." in page

    app.post("/sagas/order/a/reopen", 200, reason="a mistake")
    assert Saga.objects.values_list("resolved_as", "outcome").get(external_id="a") == (None, "")
    browser.post(f"/saga/{row_of('a')}/resolve", {"reason": "undone", "outcome": "rolled_back"})
    assert (
        "Close the saga too"
        in app.post(f"/dead-letters/{letter}/resolve", 422, reason="x", outcome="completed")["detail"]
    )
    app.post(f"/dead-letters/{letter}/resolve", 200, reason="x", close_saga=True, outcome="rolled_back")
    assert resolved() == {"a": "rolled_back", "o0": "rolled_back"}


def test_the_list_leads_through_a_preview_to_resolving_all_that_fit(app):
    stick(app, "a", "b")
    begin(app, "live")
    browser = app.signed_in("operator")
    assert not links(browser.get("/sagas"), "/saga-resolutions")
    [address] = links(browser.get("/sagas?type=order"), "/saga-resolutions")
    assert links(browser.get("/sagas?type=order"), "/bulk-resends/new") == ["/bulk-resends/new?filter=type%3Dorder"]
    preview = browser.get(address)
    assert all(text in words(preview) for text in ("Resolve 2 sagas", "EUR 20.20", "1 · The saga is in flight"))
    [with_in_flight] = links(preview, ".*include_in_flight")
    assert "1 of them is in flight and not stuck" in words(browser.get(with_in_flight))

    stick(app, "later")
    fields = hidden_fields(preview) | {"reason": "by hand", "outcome": "completed"}
    assert "You resolved 2 sagas." in words(browser.post("/saga-resolutions", fields, follow=True))
    assert resolved() == {"a": "completed", "b": "completed"}
    assert "Nothing was resolved." in words(browser.post("/saga-resolutions", fields, follow=True))
    assert re.findall("<td>(resolve.*)</td>", body(browser.get("/audit"))) == ["resolve sagas"]
    assert "resolve saga" in words(browser.get("/sagas/order/a"))


def test_ticked_sagas_are_resolved_only_by_an_operator_and_only_after_a_preview(app):
    stick(app, "a", "b")
    browser, viewer = app.signed_in("operator"), app.signed_in("viewer")
    ticked = {"saga": row_of("b")}
    assert "Tick some sagas first." in words(browser.get("/saga-resolutions/new", follow=True))
    assert "Resolve…" not in words(viewer.get("/sagas?stuck=true"))
    assert viewer.get("/saga-resolutions/new", ticked).status_code == 403
    assert browser.post("/saga-resolutions", ticked | {"reason": "x"}).status_code == 422
    fields = hidden_fields(browser.get("/saga-resolutions/new", ticked)) | {"reason": "x"}
    assert viewer.post("/saga-resolutions", fields).status_code == 403
    assert resolved() == {}
    browser.post("/saga-resolutions", fields)
    assert resolved() == {"b": "unknown"}


@pytest.fixture
def first_run(app):
    """A monitor that has read old history, and has then watched two sagas become stuck."""
    app.clock.now = START - 2 * HOUR
    for saga_id in ("old-1", "old-2", "moved-since"):
        app.kafka.produce("hold", {"id": saga_id, "total": 7, "currency": "EUR"})
    app.clock.now = START - 600 * SECOND
    app.kafka.produce("hold", {"id": "live-incident"})
    app.clock.now = START - SECOND
    app.kafka.produce("hold", {"id": "began-before"})
    app.clock.now = START
    app.skip(1)
    play(app, "moved-since", "held")
    app.skip(6)
    assert Saga.objects.filter(stuck=True).count() == 5
    return app


def test_only_what_was_stuck_before_the_monitor_began_is_closed_as_old(first_run):
    browser = first_run.signed_in("operator")
    overview = browser.get("/")
    assert "2 sagas were already stuck before the monitor began: EUR 14.00." in words(overview)
    assert not links(first_run.signed_in("viewer").get("/"), "/saga-resolutions")
    [address] = links(overview, "/saga-resolutions")

    after = browser.post("/saga-resolutions", hidden_fields(browser.get(address)) | {"reason": "old"}, follow=True)
    assert resolved() == {"old-1": "unknown", "old-2": "unknown"}
    assert "before the monitor began" not in words(after)


def test_the_offer_can_be_dismissed_and_comes_again_for_a_type_that_is_added(first_run):
    assert first_run.signed_in("viewer").post("/old-sagas/dismiss").status_code == 403
    first_run.signed_in("operator").post("/old-sagas/dismiss")
    assert (count_old_sagas(active_definitions()), resolved()) == (None, {})

    first_run.kafka.produce("book", {"id": "t"})
    first_run.clock.now += 2 * HOUR
    trip = "{version: 1, saga: trip, id: id, timeout: 5s, steps: [{name: book, started: book, completed: booked}]}"
    install([DefinitionFile("order.yaml", PRICED.replace(" MORE", "")), DefinitionFile("trip.yaml", trip)])
    while advance_rebuild():
        pass
    first_run.run_for(1)
    assert count_old_sagas(active_definitions()) == OldSagas(1, {})


def test_in_an_upgraded_store_the_monitor_began_when_the_store_was_made(first_run):
    DefinitionVersion.objects.update(source=Source.UPGRADE, applied_at=first_run.clock.now)
    Installation.objects.update(created_at=START)
    assert count_old_sagas(active_definitions()) == OldSagas(2, {"EUR": Decimal(14)})
