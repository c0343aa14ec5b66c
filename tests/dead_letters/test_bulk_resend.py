"""Bulk re-sends, judged by the books of a service that charges for every command that it gets."""

import dataclasses

import pytest

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.times import DAY, SECOND
from saga_monitor.kafka.delivery_check import SearchResult
from saga_monitor.kafka.producer import Delivered
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.outbox.recovery import SECOND_LOOK, WAIT_OUT, recover_messages
from saga_monitor.store import saga_rows
from saga_monitor.store.models import OutboxMessage, Saga
from tests.dead_letters.lost_commands import (
    CARD,
    PAST_TIMEOUT,
    STUCK,
    WITH_AMOUNTS,
    Payments,
    finish,
    once,
    preview,
    start,
    start_paused,
    summary,
)
from tests.support.html import body, hidden_fields, links, live_regions, row_of, words


@pytest.fixture
def app(bare_app):
    bare_app.install(text=WITH_AMOUNTS)
    return bare_app


@pytest.fixture
def payments(app):
    return Payments(app)


def queue_without_sending(app):
    app.dispatching = False
    app.run_for(0.5)
    app.dispatching = True
    assert OutboxMessage.objects.filter(state="queued").exists()


def test_lost_commands_go_again_once_after_a_canary_and_at_the_rate(app, payments):
    orders = payments.lose(12)
    path = start(app, rate=4, canary=2, reason="the service dropped them")
    payments.group.running = False
    app.run_for(3)
    assert len(app.kafka.sent) == 2
    payments.group.running = True

    assert finish(app, path) == ("done", {"recovered": 12})
    assert payments.charged == once(orders)
    assert {saga["state"] for saga in app.get("/sagas")["items"]} == {"completed"}
    assert app.kafka.sent_at[-1] - app.kafka.sent_at[2] >= 1.5 * SECOND
    first, original = app.kafka.sent[0], payments.group.handled[0]
    assert first[:4] == ("pay", 1, original.key, original.value)

    [entry] = app.get("/audit", action="resend", target="o0")["items"]
    assert first.headers == ((ACTION_HEADER, entry["id"].encode()),)
    assert (entry["actor"], entry["reason"], entry["outcome"]) == (
        "operator-token",
        "the service dropped them",
        "recovered",
    )
    [entry] = app.get("/audit", action="bulk_resend")["items"]
    assert (entry["target"], entry["details"]["selection"]) == (path[1:], "type=order&stuck=true")


def test_the_preview_counts_sagas_and_money_and_says_what_it_would_skip(app, payments):
    payments.lose(2)
    payments.lose(1, total=700, currency="JPY")
    payments.place(1)
    payments.reactions["o4"] = "dead letter"
    payments.place(1)
    app.run_for(0.5)
    payments.group.running = False
    payments.place(1)
    app.skip(PAST_TIMEOUT)
    payments.place(1)
    app.ingest()

    plan = preview(app, {"type": "order"})
    assert (plan["count"], plan["to_send"], plan["amounts"]) == (3, 3, {"EUR": "21.00", "JPY": "700"})
    assert plan["skipped_because"] == {"closed": 1, "dead_letter": 1, "unsafe": 1, "not_stuck": 1}
    assert [(each["risk"], each["count"]) for each in plan["risks"]] == [("not_consumed", 1)]
    assert (plan["skipped"], plan["destinations"], plan["caution"]) == (4, {"pay": 3}, None)
    assert not OutboxMessage.objects.exists()


def test_every_preview_gives_the_amounts_with_each_saga_once(app, payments):
    payments.lose(1)
    assert app.get("/resends/preview", type="order", id="o0")["amounts"] == {"EUR": "10.50"}
    for attempt in (1, 2):
        app.kafka.dead_letter(app.kafka.produce("pay", {"id": "a", "total": 3, "currency": "USD", "try": attempt}))
    payments.reaction = "drop"
    app.skip(1)
    app.skip(PAST_TIMEOUT)
    letters = [letter["id"] for letter in app.get("/dead-letters")["items"]]
    assert app.get(f"/dead-letters/{letters[0]}/preview")["amounts"] == {"USD": "3.00"}
    plan = app.post("/bulk-retries/preview", 200, ids=letters)
    assert (plan["to_send"], plan["amounts"]) == (2, {"USD": "3.00"})
    assert "USD 3.00" in words(app.signed_in("operator").get("/bulk-retries/new", {"ids": letters}))


def test_commands_that_wait_for_a_stopped_service_are_not_sent_again(app, payments):
    payments.group.running = False
    orders = payments.lose(3)
    assert finish(app, start(app)) == ("done", {"unsafe": 3})
    payments.group.running = True
    app.run_for(1)
    assert payments.charged == once(orders)


@pytest.mark.slow
def test_it_waits_for_a_service_that_stops_midway_however_long(app, payments):
    orders = payments.lose(5)
    path = start(app, canary=1)
    payments.group.running = False
    app.run_for(2)
    app.skip(60)
    app.run_for(0.5)
    assert "consumer group payments, which has not yet read 1 of its re-sends" in app.get(path)["note"]
    payments.group.running = True
    assert finish(app, path) == ("done", {"recovered": 5})
    assert payments.charged == once(orders)


@pytest.mark.parametrize(
    ("reaction", "outcome"), [("decline", "step_failed"), ("dead letter", "failed_again"), ("drop", "unconfirmed")]
)
@pytest.mark.slow
def test_a_canary_that_does_not_recover_halts_it_and_resume_tries_another(app, payments, reaction, outcome):
    orders = payments.lose(4)
    payments.reaction = reaction
    path = start(app, canary=1)
    assert finish(app, path) == ("halted", {outcome: 1, "waiting": 3})
    assert [entry["target"] for entry in app.get("/audit", action="bulk_halt")["items"]] == [path[1:]]
    errors = [{"step": "pay", "error": "card [redacted] is blocked", "count": 1}] if reaction == "decline" else []
    assert app.get(path, "viewer")["step_errors"] == errors

    payments.reaction = "charge"
    app.post(f"{path}/resume", 200)
    assert finish(app, path) == ("done", {outcome: 1, "recovered": 3})
    assert payments.charged == once(orders[1:])


@pytest.mark.slow
def test_where_only_the_replies_are_lost_the_canary_alone_is_charged_twice_and_never_a_third_time(app, payments):
    payments.reaction = "lose reply"
    payments.place(3)
    app.skip(1)
    app.skip(PAST_TIMEOUT)
    assert "does the work twice" in preview(app)["warning"]
    path = start(app, canary=1)
    assert finish(app, path) == ("halted", {"unconfirmed": 1, "waiting": 2})
    assert payments.charged == {"o0": 2, "o1": 1, "o2": 1}
    assert [(each["risk"], each["count"]) for each in preview(app)["risks"]] == [("unconfirmed", 1)]

    app.kafka.produce("paid", {"id": "o0"})
    app.run_for(0.5)
    assert summary(app.get(path)) == ("halted", {"recovered": 1, "waiting": 2})


@pytest.mark.slow
def test_it_halts_when_the_service_begins_to_refuse_midway(app, payments):
    orders = payments.lose(40)
    payments.reactions = dict.fromkeys(orders[4:], "decline")
    status, counts = finish(app, start(app, canary=1, rate=5))
    assert (status, counts["recovered"]) == ("halted", 4)
    assert counts["step_failed"] + 4 == len(app.kafka.sent) < 20


def test_as_of_keeps_it_to_the_sagas_and_the_commands_that_were_previewed(app, payments):
    payments.lose(3)
    payments.group.running = False
    payments.lose(1)
    as_of = preview(app)["as_of"]
    payments.group.running = True
    app.kafka.produce("paid", {"id": "o1"})
    app.kafka.produce("pay", {"id": "o2", "total": 99}, partition=1)
    payments.lose(1)
    assert preview(app)["count"] == 5

    path = start(app, as_of=as_of)
    assert finish(app, path) == ("done", {"recovered": 1, "moved_on": 2, "unsafe": 1})
    assert (len(app.kafka.sent), payments.charged) == (1, {"o0": 1})
    rows = [(each["saga"]["id"], each["step"], each["skipped_because"]) for each in app.get(f"{path}/sagas")["items"]]
    assert rows == [("o0", "pay", None), ("o1", None, "moved_on"), ("o2", None, "moved_on"), ("o3", None, "unsafe")]


def answered(app):
    app.kafka.produce("paid", {"id": "o0"})


def rolled_back(app):
    for topic in ("paid", "lost", "refund"):
        app.kafka.produce(topic, {"id": "o0"})


def repeated(app):
    app.kafka.produce("pay", {"id": "o0", "try": 2})


def dead_lettered(app):
    app.kafka.dead_letter(app.kafka.groups[0].handled[0])


def resolved(app):
    app.post("/sagas/order/o0/resolve", 200, reason="charged by hand")


@pytest.mark.parametrize("moment", ["waiting", "queued"])
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (answered, "moved_on"),
        (rolled_back, "moved_on"),
        (repeated, "moved_on"),
        (dead_lettered, "dead_letter"),
        (resolved, "closed"),
    ],
)
@pytest.mark.slow
def test_a_saga_that_changes_before_its_record_goes_is_skipped(app, payments, moment, change, reason):
    payments.lose(1)
    payments.reaction = "drop"
    path = start_paused(app) if moment == "waiting" else start(app)
    if moment == "queued":
        queue_without_sending(app)
    change(app)
    if moment == "waiting":
        app.skip(1)
        app.skip(PAST_TIMEOUT)  # It may be stuck again by now, on another record.
        app.post(f"{path}/resume", 200)
    assert finish(app, path) == ("done", {reason: 1})
    assert app.kafka.sent == []


@pytest.mark.slow
def test_a_command_that_its_sender_has_just_repeated_is_left_to_the_service(app, payments):
    payments.lose(1)
    payments.reaction = "drop"
    repeated(app)
    app.run_for(1.5)
    assert [each["risk"] for each in preview(app)["risks"]] == ["repeated"]
    app.skip(PAST_TIMEOUT)
    assert preview(app)["count"] == 1


@pytest.mark.slow
def test_a_saga_is_held_by_one_bulk_and_freed_when_that_is_cancelled(app, payments):
    orders = payments.lose(2)
    first = start_paused(app)
    assert "another bulk re-send" in app.post("/bulk-resends", 409, filter=STUCK)["detail"]
    refusal = app.post("/resends", 409, type="order", id="o0", force=True, reason="now")
    assert f"in bulk re-send {first.rpartition('/')[2]}" in refusal["detail"]
    orders += payments.lose(1)
    assert finish(app, start(app)) == ("done", {"recovered": 1, "other_bulk": 2})

    assert summary(app.post(f"{first}/cancel", 200)) == ("cancelled", {"waiting": 2})
    app.post("/resends", 202, type="order", id="o0")
    assert finish(app, start(app)) == ("done", {"recovered": 1, "under_way": 1})
    assert payments.charged == once(orders)


@pytest.mark.slow
def test_a_halted_bulk_does_not_send_what_others_have_taken_since(app, payments):
    orders = payments.lose(4)
    payments.reactions = {"o0": "dead letter", "o1": "lose reply"}
    halted = start(app, canary=1)
    finish(app, halted)
    app.post("/resends", 202, type="order", id="o1")
    app.run_for(2)
    app.skip(PAST_TIMEOUT)
    other = start_paused(app, saga_filter={"q": "o2"})
    app.post(f"{halted}/resume", 200)
    assert finish(app, halted) == ("done", {"failed_again": 1, "moved_on": 1, "other_bulk": 1, "recovered": 1})
    app.post(f"{other}/resume", 200)
    finish(app, other)
    assert payments.charged == once(orders[1:])


@pytest.mark.slow
def test_pause_takes_back_what_is_queued_and_resume_sends_it_once(app, payments):
    orders = payments.lose(3)
    path = start(app, canary=0)
    queue_without_sending(app)
    assert summary(app.post(f"{path}/pause", 200)) == ("paused", {"waiting": 3})
    app.run_for(1)
    assert app.kafka.sent == []
    assert app.post(f"{path}/resume", 200, rate=50)["rate"] == 50
    assert finish(app, path) == ("done", {"recovered": 3})
    assert payments.charged == once(orders)


class KilledError(Exception):
    pass


@pytest.mark.parametrize(
    ("reached_kafka", "doubt", "outcome"),
    [(True, "", "recovered"), (False, "", "recovered"), (False, "Kafka cannot say.", "unconfirmed")],
)
@pytest.mark.slow
def test_a_dispatcher_that_is_killed_in_a_send_never_causes_a_second(
    app, payments, monkeypatch, reached_kafka, doubt, outcome
):
    payments.lose(1)
    found = {}

    def die(records, in_time):
        for message_id, report in send(records, in_time).items() if reached_kafka else ():
            found[records[message_id].headers[-1][1].decode()] = Delivered(report.partition, report.offset)
        raise KilledError

    class Check:
        def search(self, *_):
            return SearchResult(found=found, doubt=doubt)

    send = app.kafka.send
    path = start(app)
    monkeypatch.setattr(app.kafka, "send", die)
    with pytest.raises(KilledError):
        app.run_for(5)
    monkeypatch.setattr(app.kafka, "send", send)
    for wait in (WAIT_OUT, SECOND_LOOK):
        app.skip(wait / SECOND + 1)
        recover_messages(app.kafka, Check())
    assert finish(app, path)[1] == {outcome: 1}
    assert payments.charged == ({} if doubt else {"o0": 1})


@pytest.mark.slow
def test_a_missing_destination_is_a_skip_with_its_problem(app, payments):
    payments.lose(1)
    app.kafka.missing_topics.add("pay")
    path = start(app)
    assert finish(app, path) == ("done", {"refused": 1})
    assert "does not exist" in app.get(f"{path}/sagas", outcome="skipped")["items"][0]["problem"]


@pytest.mark.slow
def test_retention_may_remove_a_saga_while_its_item_waits(app, payments):
    payments.lose(2)
    path = start_paused(app)
    for topic in ("paid", "shipped"):
        app.kafka.produce(topic, {"id": "o0"})
    app.run_for(2)
    app.skip(2 * DAY / SECOND)
    apply_retention(DAY)
    app.post(f"{path}/resume", 200)
    assert finish(app, path) == ("done", {"recovered": 1, "moved_on": 1})
    assert [each["saga"] for each in app.get(f"{path}/sagas")["items"]] == [None, {"type": "order", "id": "o1"}]
    assert "no longer stored" in words(app.signed_in("viewer").get(path))


@pytest.mark.slow
def test_a_queued_record_whose_saga_is_removed_is_called_off(app, payments):
    payments.lose(1)
    path = start(app)
    queue_without_sending(app)
    saga_rows.delete([Saga.objects.get().pk])
    assert finish(app, path) == ("done", {"closed": 1})
    assert app.kafka.sent == []


@pytest.mark.slow
def test_a_canary_whose_saga_is_resolved_neither_passes_nor_halts(app, payments):
    payments.lose(2)
    payments.reactions["o0"] = "drop"
    path = start(app, canary=1)
    app.run_for(2)
    resolved(app)
    assert finish(app, path) == ("done", {"unconfirmed": 1, "recovered": 1})


def test_the_routes_of_bulk_retries_and_of_bulk_resends_keep_apart(app, payments):
    payments.lose(1)
    resend_id = app.post("/bulk-resends", 202, filter=STUCK)["id"]
    retry_id = app.post("/bulk-retries", 202, ids=app.failed_refunds(1))["id"]
    client = app.signed_in("operator")
    for collection, own, other in [("bulk-retries", retry_id, resend_id), ("bulk-resends", resend_id, retry_id)]:
        assert [bulk["id"] for bulk in app.get(f"/{collection}")["items"]] == [own]
        assert links(client.get(f"/{collection}"), r"/bulk-\w+/\d") == [f"/{collection}/{own}"]
        assert (
            app.fetch(f"/{collection}/{other}").status_code == client.get(f"/{collection}/{other}").status_code == 404
        )
        for button in ("pause", "resume", "cancel"):
            app.post(f"/{collection}/{other}/{button}", 404)
    assert links(client.get("/dead-letters"), r"/bulk-\w+/\d") == [f"/bulk-retries/{retry_id}"]
    assert f"/bulk-resends/{resend_id}" in links(client.get("/audit"))


def test_a_request_that_is_repeated_under_its_key_starts_one_bulk(app, payments):
    payments.lose(1)
    answers = [app.post("/bulk-resends", 202, key="incident-7", filter=STUCK) for _ in range(2)]
    assert answers[0] == answers[1]
    assert len(app.get("/bulk-resends")["items"]) == 1


def test_bad_requests_viewers_and_a_read_only_monitor_start_nothing(app, payments, settings):
    payments.lose(1)
    for request, cause in [
        ({"filter": {}}, "empty"),
        ({"filter": {"stuk": True}}, "stuk"),
        ({"filter": STUCK, "rate": 0}, "rate"),
        ({"filter": STUCK, "canary": -1}, "canary"),
        ({"filter": STUCK, "as_of": "yesterday"}, "as_of"),
        ({"filter": STUCK, "force": True}, "force"),
    ]:
        assert cause in app.post("/bulk-resends", 422, **request)["detail"]
    assert "nothing to re-send" in app.post("/bulk-resends", 409, filter={"q": "nobody"})["detail"]
    app.post("/bulk-resends", 403, "viewer", filter=STUCK)
    assert app.signed_in("viewer").get("/bulk-resends/new", {"filter": "stuck=true"}).status_code == 403
    settings.MONITOR = dataclasses.replace(settings.MONITOR, read_only=True)
    assert "read-only" in app.post("/bulk-resends", 409, filter=STUCK)["detail"]
    assert "read-only" in words(app.signed_in("operator").get("/bulk-resends/new", {"filter": "stuck=true"}), 409)
    assert app.get("/bulk-resends")["items"] == []


def test_three_clicks_from_the_overview_resend_every_lost_command(app, payments):
    orders = payments.lose(5)
    client = app.signed_in("operator")
    stuck_list = client.get(links(client.get("/"), r"/sagas\?.*stuck")[0])
    page = client.get(links(stuck_list, "/bulk-resends/new")[0])
    assert "Re-send for 5 sagas" in words(page)
    assert "EUR 52.50" in words(page)
    assert CARD not in body(page)

    payments.lose(1)
    form = hidden_fields(page) | {"rate": "20", "canary": "3"}
    [path] = {client.post("/bulk-resends/start", form).url for _ in range(2)}
    assert f"{path}/pause" in live_regions(path)["head"]
    assert finish(app, path) == ("done", {"recovered": 5})
    assert payments.charged == once(orders)
    assert "/sagas/order/o4" in links(client.get(path))


@pytest.mark.slow
def test_the_pages_take_ticked_sagas_and_control_the_bulk(app, payments):
    payments.lose(3)
    payments.place(1)
    app.run_for(0.5)
    client = app.signed_in("operator")
    page = client.get("/bulk-resends/new", {"saga": [row_of("o1"), row_of("o3")]})
    assert "Re-send for 1 saga Of the 2 ticked" in words(page)
    assert "1 · It has ended" in words(page)
    form = hidden_fields(page) | {"rate": "20", "canary": "3"}
    assert "Preview" in words(client.post("/bulk-resends/start", form | {"as_of": ""}), 422)

    path = client.post("/bulk-resends/start", form).url
    for button, status in [("pause", "paused"), ("resume", "running"), ("cancel", "cancelled")]:
        assert client.post(f"{path}/{button}", {"rate": "5"}).url == path
        assert app.get(path)["status"] == status


def test_it_runs_on_postgresql(postgres_app):
    payments = Payments(postgres_app)
    orders = payments.lose(3)
    payments.place(1)
    postgres_app.run_for(0.5)
    payments.reactions["o2"] = "lose reply"
    path = start(postgres_app, {"type": "order"}, canary=1)
    assert finish(postgres_app, path) == ("done", {"recovered": 2, "unconfirmed": 1, "closed": 1})
    postgres_app.kafka.produce("paid", {"id": "o2"})
    postgres_app.run_for(0.5)
    assert postgres_app.get(path)["recovered"] == 3
    assert payments.charged == once([*orders, "o3"])
