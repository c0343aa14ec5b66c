import dataclasses
import json
from collections import Counter

import pytest

from saga_monitor.domain.times import DAY, SECOND
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.store.models import DeadLetter
from tests.support.app import ORDER


def start(app, **body):
    return f"/bulk-retries/{app.post('/bulk-retries', 202, **body)['id']}"


def result(app, bulk):
    """Its status, and the counts that are not zero."""
    found = app.get(bulk)
    names = ("recovered", "failed_again", "unconfirmed", "skipped", "waiting", "retrying")
    assert sum(found[name] for name in names) == found["total"]
    return found["status"], {name: found[name] for name in names if found[name]}


def sends_by_order(app):
    return Counter(json.loads(record.value)["id"] for record in app.kafka.sent)


def test_it_halts_after_a_dead_canary_and_a_new_one_then_recovers_all_at_the_rate(app):
    app.failed_refunds(43)
    [group] = app.get("/dead-letter-groups")["items"]
    app.kafka.on_send = app.kafka.dead_letter
    first = start(app, group=group["id"], rate=10)
    app.run_for(4)
    assert result(app, first) == ("halted", {"failed_again": 3, "waiting": 40})
    assert len(app.kafka.sent) == 3

    app.kafka.on_send = app.confirm_refund
    second = start(app, group=group["id"], rate=10)
    app.run_for(9)
    assert result(app, second) == ("done", {"recovered": 43})
    assert (len(app.kafka.sent), len(sends_by_order(app))) == (46, 43)
    assert (app.kafka.sent_at[-1] - app.kafka.sent_at[6]) / SECOND == pytest.approx(3.9, abs=0.3)
    assert len({record.headers[-1] for record in app.kafka.sent}) == 46
    app.post(f"{first}/resume", 200)
    app.run_for(8)
    assert len(app.kafka.sent) == 46


def test_a_silent_canary_halts_it_and_a_late_answer_still_counts(app):
    bulk = start(app, ids=app.failed_refunds(5), canary=2)
    app.run_for(3)
    assert result(app, bulk) == ("running", {"retrying": 2, "waiting": 3})
    app.run_for(4)
    assert result(app, bulk) == ("halted", {"unconfirmed": 2, "waiting": 3})
    app.kafka.produce("refunded", {"id": "o0"})
    app.kafka.on_send = app.confirm_refund
    app.post(f"{bulk}/resume", 200)
    app.run_for(4)
    assert result(app, bulk) == ("done", {"recovered": 4, "unconfirmed": 1})
    assert set(sends_by_order(app).values()) == {1}


def test_it_halts_when_too_many_of_the_rest_come_back_but_not_for_a_few(app):
    app.kafka.on_send = lambda record: (app.kafka.dead_letter if len(app.kafka.sent) % 10 == 0 else app.confirm_refund)(
        record
    )
    few = start(app, ids=app.failed_refunds(60), rate=30)
    app.run_for(6)
    assert result(app, few) == ("done", {"recovered": 54, "failed_again": 6})

    app.kafka.on_send = lambda record: (app.kafka.dead_letter if len(app.kafka.sent) > 66 else app.confirm_refund)(
        record
    )
    many = start(app, ids=app.failed_refunds(40), rate=4)
    app.run_for(8)
    assert result(app, many) == ("halted", {"recovered": 6, "failed_again": 5, "waiting": 29})
    assert not DeadLetter.objects.filter(status="retrying").exists()


@pytest.mark.slow
def test_it_does_not_run_far_ahead_of_a_service_that_has_gone_silent(bare_app):
    bare_app.install(text=ORDER.replace("5s", "1h"))
    bulk = start(bare_app, ids=bare_app.failed_refunds(80), rate=5, canary=0)
    bare_app.run_for(17)
    assert result(bare_app, bulk) == ("running", {"retrying": 60, "waiting": 20})
    assert "holding back" in bare_app.get(bulk)["note"]


def test_nothing_goes_out_after_a_pause_or_a_cancel(app):
    app.kafka.on_send, ids = app.confirm_refund, app.failed_refunds(30)
    bulk = start(app, ids=ids, rate=4, canary=0)
    app.run_for(2)
    app.post(f"{bulk}/pause", 200)
    sent = len(app.kafka.sent)
    app.run_for(3)
    assert result(app, bulk) == ("paused", {"recovered": sent, "waiting": 30 - sent})
    assert "bulk retry" in app.post(f"/dead-letters/{ids[-1]}/retry", 409, force=True, reason="now")["detail"]
    app.post(f"{bulk}/resume", 200, rate=2)
    app.run_for(2)
    app.post(f"{bulk}/cancel", 200)
    assert len(app.kafka.sent) > sent > 0
    sent = len(app.kafka.sent)
    app.run_for(3)
    assert result(app, bulk) == ("cancelled", {"recovered": sent, "waiting": 30 - sent})
    assert list(sends_by_order(app).values()) == [1] * sent
    app.post(f"{bulk}/resume", 409)
    app.post(f"/dead-letters/{ids[-1]}/retry", 202)


@pytest.mark.slow
def test_it_waits_while_the_topics_are_not_read_and_then_keeps_to_its_rate(app):
    app.kafka.on_send, app.ingesting = app.confirm_refund, False
    bulk = start(app, ids=app.failed_refunds(30), rate=4, canary=0)
    app.run_for(10)
    assert app.kafka.sent == []
    app.ingesting = True
    app.run_for(12)
    assert result(app, bulk) == ("done", {"recovered": 30})
    assert max(sum(0 <= other - at < SECOND for other in app.kafka.sent_at) for at in app.kafka.sent_at) <= 3 * 4 + 1


def test_a_letter_is_in_one_bulk_retry_only(app):
    app.kafka.on_send, ids = app.confirm_refund, app.failed_refunds(6)
    start(app, ids=[str(id_) for id_ in ids[:4]])
    app.post("/bulk-retries", 409, ids=ids[:4])
    second = start(app, ids=ids)
    app.run_for(4)
    assert app.get(second)["skipped_because"] == {"other_bulk": 4}
    assert list(sends_by_order(app).values()) == [1] * 6


def test_what_closes_or_turns_unsafe_while_it_waits_is_skipped(app):
    app.kafka.on_send, ids = app.confirm_refund, app.failed_refunds(5)
    app.kafka.produce("lost", {"id": "forward"})
    app.kafka.dead_letter(app.kafka.produce("pay", {"id": "forward"}))
    app.ingest()
    unsafe = DeadLetter.objects.get(saga_external_id="forward").pk
    plan = app.post("/bulk-retries/preview", 200, ids=[*ids, unsafe])
    assert (plan["destinations"], plan["skipped_because"]) == ({"refund": 5}, {"unsafe": 1})
    bulk = start(app, ids=[*ids, unsafe], rate=1, canary=0)
    app.run_for(0.5)
    app.kafka.produce("refunded", {"id": "o1"})
    app.post(f"/dead-letters/{ids[4]}/resolve", 200, reason="refunded by hand")
    app.run_for(6)
    assert result(app, bulk) == ("done", {"recovered": 3, "skipped": 3})
    assert sorted(sends_by_order(app)) == ["o0", "o2", "o3"]
    skipped = app.get(f"{bulk}/letters", outcome="skipped")["items"]
    assert [each["skipped_because"] for each in skipped] == ["closed", "closed", "unsafe"]


def test_two_letters_for_one_refund_are_not_both_sent(app):
    app.failed_refunds(1)
    app.kafka.dead_letter(app.kafka.produce("refund", {"id": "o0", "try": 2}))
    app.ingest()
    bulk = start(app, ids=list(DeadLetter.objects.values_list("id", flat=True)))
    app.run_for(2)
    assert result(app, bulk) == ("running", {"retrying": 1, "skipped": 1})
    assert len(app.kafka.sent) == 1


def test_a_missing_destination_is_reported_on_its_letters_and_holds_up_no_others(app):
    lost, fine = app.failed_refunds(4, topic="free"), app.failed_refunds(5)
    app.kafka.on_send, app.kafka.missing_topics = app.confirm_refund, {"free"}
    bulk = start(app, ids=lost + fine)
    app.run_for(6)
    assert result(app, bulk) == ("done", {"recovered": 5, "skipped": 4})
    letter = app.get(f"/dead-letters/{lost[0]}")
    assert (letter["status"], letter["history"][-1]["outcome"]) == ("open", "not_sent")
    assert "does not exist" in letter["send_problem"]


def test_with_no_answer_to_wait_for_a_canary_passes_if_it_is_not_dead_lettered_again(app):
    ids = app.failed_refunds(4, topic="free")
    assert app.post("/bulk-retries/preview", 200, ids=ids)["without_answer"] == 4
    bulk = start(app, ids=ids, canary=1)
    app.run_for(5)
    assert len(app.kafka.sent) == 1
    app.run_for(9)
    assert result(app, bulk) == ("done", {"unconfirmed": 4})

    app.kafka.on_send = app.kafka.dead_letter
    coming_back = start(app, ids=app.failed_refunds(4, topic="free"), canary=1)
    app.run_for(3)
    assert result(app, coming_back) == ("halted", {"failed_again": 1, "waiting": 3})


def test_its_counts_outlive_its_letters(app):
    app.kafka.on_send, ids = app.confirm_refund, app.failed_refunds(2)
    bulk = start(app, ids=ids)
    for number in range(2):
        app.kafka.produce("free", {"id": f"o{number}"})
    app.run_for(12)
    app.clock.now += 2 * DAY
    apply_retention(DAY)
    assert not DeadLetter.objects.exists()
    assert result(app, bulk) == ("done", {"recovered": 2})


def test_a_bulk_resolve_takes_one_reason_and_calls_off_queued_retries(app):
    ids = app.failed_refunds(3)
    app.post(f"/dead-letters/{ids[0]}/resolve", 200, reason="earlier")
    app.post(f"/dead-letters/{ids[1]}/retry", 202)
    app.post("/bulk-resolves", 422, ids=ids, reason=" ")
    assert app.post("/bulk-resolves", 200, ids=ids, reason="paid out", close_saga=True) == {
        "resolved": 2,
        "skipped": 1,
        "warning": None,
    }
    app.run_for(1)
    assert app.kafka.sent == []
    assert [entry["reason"] for entry in app.get("/audit", action="resolve")["items"]] == ["paid out"] * 2 + ["earlier"]
    assert len(app.get("/sagas", state="resolved")["items"]) == 2


def test_a_repeat_under_an_idempotency_key_does_nothing(app):
    app.kafka.on_send, [single, *ids] = app.kafka.dead_letter, app.failed_refunds(3)
    answers = []
    for _ in range(2):
        retry = app.post(f"/dead-letters/{single}/retry", 202, key="one")
        answers.append((retry, app.post("/bulk-retries", 202, key="many", ids=ids)))
        app.run_for(3)
    assert answers[0] == answers[1]
    assert len(app.kafka.sent) == 3
    assert "another request" in app.post(f"/dead-letters/{ids[0]}/retry", 422, key="one")["detail"]
    app.post("/dead-letters/999999/retry", 404, key="unused")
    app.post(f"/dead-letters/{single}/retry", 202, key="unused")


def test_bad_requests_are_refused_with_their_cause(app):
    ids = app.failed_refunds(1)
    for body, status, cause in [
        ({"rate": 5}, 422, "either some ids or a group"),
        ({"ids": ids, "group": "x"}, 422, "either some ids or a group"),
        ({"ids": ids, "rate": 0}, 422, "rate"),
        ({"ids": ids, "canary": -1}, 422, "canary"),
        ({"ids": [True]}, 422, "integer"),
        ({"ids": ids, "force": True}, 422, "force"),
        ({"ids": [10**30]}, 404, "no dead letter"),
        ({"group": "no\0such"}, 404, "no such group"),
    ]:
        assert cause in app.post("/bulk-retries", status, **body)["detail"]
    app.post("/bulk-retries", 403, "viewer", ids=ids)
    assert app.fetch(f"/bulk-retries/{10**30}").status_code == 404
    assert app.get("/bulk-retries")["items"] == []


def test_a_read_only_monitor_takes_no_request_to_send(app, settings):
    [letter] = app.failed_refunds(1)
    app.kafka.produce("pay", {"id": "stuck"})
    app.run_for(6)
    settings.MONITOR = dataclasses.replace(settings.MONITOR, read_only=True)
    for path, body in [
        ("/bulk-retries", {"ids": [letter]}),
        (f"/dead-letters/{letter}/retry", {}),
        (f"/dead-letters/{letter}/edit", {"reason": "why"}),
        ("/resends", {"type": "order", "id": "stuck"}),
    ]:
        assert "read-only" in app.post(path, 409, "admin", **body)["detail"]
