import dataclasses
import json
from collections import Counter

import pytest

from saga_monitor.domain.times import DAY, SECOND
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.store.models import DeadLetter
from tests.dead_letters.bench import ORDER


def start(bench, **body):
    return f"/bulk-retries/{bench.post('/bulk-retries', 202, **body)['id']}"


def result(bench, bulk):
    """Its status, and the counts that are not zero."""
    found = bench.get(bulk)
    names = ("recovered", "failed_again", "unconfirmed", "skipped", "waiting", "retrying")
    assert sum(found[name] for name in names) == found["total"]
    return found["status"], {name: found[name] for name in names if found[name]}


def sends_by_order(bench):
    return Counter(json.loads(record.value)["id"] for record in bench.sent)


def test_it_halts_after_a_dead_canary_and_a_new_one_then_recovers_all_at_the_rate(bench):
    bench.failed_refunds(43)
    [group] = bench.get("/dead-letter-groups")["items"]
    bench.service = bench.dead_letter
    first = start(bench, group=group["id"], rate=10)
    bench.work(4)
    assert result(bench, first) == ("halted", {"failed_again": 3, "waiting": 40})
    assert len(bench.sent) == 3

    bench.service = bench.refunding
    second = start(bench, group=group["id"], rate=10)
    bench.work(9)
    assert result(bench, second) == ("done", {"recovered": 43})
    assert (len(bench.sent), len(sends_by_order(bench))) == (46, 43)
    assert (bench.sent_at[-1] - bench.sent_at[6]) / SECOND == pytest.approx(3.9, abs=0.3)
    assert len({record.headers[-1] for record in bench.sent}) == 46
    bench.post(f"{first}/resume", 200)
    bench.work(8)
    assert len(bench.sent) == 46


def test_a_silent_canary_halts_it_and_a_late_answer_still_counts(bench):
    bulk = start(bench, ids=bench.failed_refunds(5), canary=2)
    bench.work(3)
    assert result(bench, bulk) == ("running", {"retrying": 2, "waiting": 3})
    bench.work(4)
    assert result(bench, bulk) == ("halted", {"unconfirmed": 2, "waiting": 3})
    bench.produce("refunded", {"id": "o0"})
    bench.service = bench.refunding
    bench.post(f"{bulk}/resume", 200)
    bench.work(4)
    assert result(bench, bulk) == ("done", {"recovered": 4, "unconfirmed": 1})
    assert set(sends_by_order(bench).values()) == {1}


def test_it_halts_when_too_many_of_the_rest_come_back_but_not_for_a_few(bench):
    bench.service = lambda record: (bench.dead_letter if len(bench.sent) % 10 == 0 else bench.refunding)(record)
    few = start(bench, ids=bench.failed_refunds(60), rate=30)
    bench.work(6)
    assert result(bench, few) == ("done", {"recovered": 54, "failed_again": 6})

    bench.service = lambda record: (bench.dead_letter if len(bench.sent) > 66 else bench.refunding)(record)
    many = start(bench, ids=bench.failed_refunds(40), rate=4)
    bench.work(8)
    assert result(bench, many) == ("halted", {"recovered": 6, "failed_again": 5, "waiting": 29})
    assert not DeadLetter.objects.filter(status="retrying").exists()


def test_it_does_not_run_far_ahead_of_a_service_that_has_gone_silent(bare_bench):
    bench = bare_bench
    bench.install(text=ORDER.replace("5s", "1h"))
    bulk = start(bench, ids=bench.failed_refunds(80), rate=5, canary=0)
    bench.work(17)
    assert result(bench, bulk) == ("running", {"retrying": 60, "waiting": 20})
    assert "holding back" in bench.get(bulk)["note"]


def test_nothing_goes_out_after_a_pause_or_a_cancel(bench):
    bench.service, ids = bench.refunding, bench.failed_refunds(30)
    bulk = start(bench, ids=ids, rate=4, canary=0)
    bench.work(2)
    bench.post(f"{bulk}/pause", 200)
    sent = len(bench.sent)
    bench.work(3)
    assert result(bench, bulk) == ("paused", {"recovered": sent, "waiting": 30 - sent})
    assert "bulk retry" in bench.post(f"/dead-letters/{ids[-1]}/retry", 409, force=True, reason="now")["detail"]
    bench.post(f"{bulk}/resume", 200, rate=2)
    bench.work(2)
    bench.post(f"{bulk}/cancel", 200)
    assert len(bench.sent) > sent > 0
    sent = len(bench.sent)
    bench.work(3)
    assert result(bench, bulk) == ("cancelled", {"recovered": sent, "waiting": 30 - sent})
    assert list(sends_by_order(bench).values()) == [1] * sent
    bench.post(f"{bulk}/resume", 409)
    bench.post(f"/dead-letters/{ids[-1]}/retry", 202)


def test_it_waits_while_the_topics_are_not_read_and_then_keeps_to_its_rate(bench):
    bench.service, bench.reading = bench.refunding, False
    bulk = start(bench, ids=bench.failed_refunds(30), rate=4, canary=0)
    bench.work(10)
    assert bench.sent == []
    bench.reading = True
    bench.work(12)
    assert result(bench, bulk) == ("done", {"recovered": 30})
    assert max(sum(0 <= other - at < SECOND for other in bench.sent_at) for at in bench.sent_at) <= 3 * 4 + 1


def test_a_letter_is_in_one_bulk_only(bench):
    bench.service, ids = bench.refunding, bench.failed_refunds(6)
    start(bench, ids=[str(id_) for id_ in ids[:4]])
    bench.post("/bulk-retries", 409, ids=ids[:4])
    second = start(bench, ids=ids)
    bench.work(4)
    assert bench.get(second)["skipped_because"] == {"other_bulk": 4}
    assert list(sends_by_order(bench).values()) == [1] * 6


def test_what_closes_or_turns_unsafe_while_it_waits_is_skipped(bench):
    bench.service, ids = bench.refunding, bench.failed_refunds(5)
    bench.produce("lost", {"id": "forward"})
    bench.dead_letter(bench.produce("pay", {"id": "forward"}))
    bench.read()
    unsafe = DeadLetter.objects.get(saga_external_id="forward").pk
    plan = bench.post("/bulk-retries/preview", 200, ids=[*ids, unsafe])
    assert (plan["destinations"], plan["skipped_because"]) == ({"refund": 5}, {"unsafe": 1})
    bulk = start(bench, ids=[*ids, unsafe], rate=1, canary=0)
    bench.work(0.5)
    bench.produce("refunded", {"id": "o1"})
    bench.post(f"/dead-letters/{ids[4]}/resolve", 200, reason="refunded by hand")
    bench.work(6)
    assert result(bench, bulk) == ("done", {"recovered": 3, "skipped": 3})
    assert sorted(sends_by_order(bench)) == ["o0", "o2", "o3"]
    skipped = bench.get(f"{bulk}/letters", outcome="skipped")["items"]
    assert [each["skipped_because"] for each in skipped] == ["closed", "closed", "unsafe"]


def test_two_letters_for_one_refund_are_not_both_sent(bench):
    bench.failed_refunds(1)
    bench.dead_letter(bench.produce("refund", {"id": "o0", "try": 2}))
    bench.read()
    bulk = start(bench, ids=list(DeadLetter.objects.values_list("id", flat=True)))
    bench.work(2)
    assert result(bench, bulk) == ("running", {"retrying": 1, "skipped": 1})
    assert len(bench.sent) == 1


def test_a_missing_destination_is_reported_on_its_letters_and_holds_up_no_others(bench):
    lost, fine = bench.failed_refunds(4, topic="free"), bench.failed_refunds(5)
    bench.service, bench.missing = bench.refunding, {"free"}
    bulk = start(bench, ids=lost + fine)
    bench.work(6)
    assert result(bench, bulk) == ("done", {"recovered": 5, "skipped": 4})
    letter = bench.get(f"/dead-letters/{lost[0]}")
    assert (letter["status"], letter["history"][-1]["outcome"]) == ("open", "not_sent")
    assert "does not exist" in letter["send_problem"]


def test_with_no_answer_to_wait_for_the_canary_passes_by_staying_away(bench):
    ids = bench.failed_refunds(4, topic="free")
    assert bench.post("/bulk-retries/preview", 200, ids=ids)["without_answer"] == 4
    bulk = start(bench, ids=ids, canary=1)
    bench.work(5)
    assert len(bench.sent) == 1
    bench.work(9)
    assert result(bench, bulk) == ("done", {"unconfirmed": 4})

    bench.service = bench.dead_letter
    coming_back = start(bench, ids=bench.failed_refunds(4, topic="free"), canary=1)
    bench.work(3)
    assert result(bench, coming_back) == ("halted", {"failed_again": 1, "waiting": 3})


def test_its_counts_outlive_its_letters(bench):
    bench.service, ids = bench.refunding, bench.failed_refunds(2)
    bulk = start(bench, ids=ids)
    for number in range(2):
        bench.produce("free", {"id": f"o{number}"})
    bench.work(12)
    bench.now += 2 * DAY
    apply_retention(DAY)
    assert not DeadLetter.objects.exists()
    assert result(bench, bulk) == ("done", {"recovered": 2})


def test_a_bulk_resolve_takes_one_reason_and_calls_off_queued_retries(bench):
    ids = bench.failed_refunds(3)
    bench.post(f"/dead-letters/{ids[0]}/resolve", 200, reason="earlier")
    bench.post(f"/dead-letters/{ids[1]}/retry", 202)
    bench.post("/bulk-resolves", 422, ids=ids, reason=" ")
    assert bench.post("/bulk-resolves", 200, ids=ids, reason="paid out", close_saga=True) == {
        "resolved": 2,
        "skipped": 1,
    }
    bench.work(1)
    assert bench.sent == []
    assert [entry["reason"] for entry in bench.get("/audit", action="resolve")["items"]] == ["paid out"] * 2 + [
        "earlier"
    ]
    assert len(bench.get("/sagas", state="resolved")["items"]) == 2


def test_a_repeat_under_an_idempotency_key_does_nothing(bench):
    bench.service, [single, *ids] = bench.dead_letter, bench.failed_refunds(3)
    answers = []
    for _ in range(2):
        retry = bench.post(f"/dead-letters/{single}/retry", 202, key="one")
        answers.append((retry, bench.post("/bulk-retries", 202, key="many", ids=ids)))
        bench.work(3)
    assert answers[0] == answers[1]
    assert len(bench.sent) == 3
    assert "another request" in bench.post(f"/dead-letters/{ids[0]}/retry", 422, key="one")["detail"]
    bench.post("/dead-letters/999999/retry", 404, key="unused")
    bench.post(f"/dead-letters/{single}/retry", 202, key="unused")


def test_bad_requests_are_refused_with_their_cause(bench):
    ids = bench.failed_refunds(1)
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
        assert cause in bench.post("/bulk-retries", status, **body)["detail"]
    bench.post("/bulk-retries", 403, "viewer", ids=ids)
    assert bench.fetch(f"/bulk-retries/{10**30}").status_code == 404
    assert bench.get("/bulk-retries")["items"] == []


def test_a_read_only_monitor_takes_no_request_to_send(bench, settings):
    [letter] = bench.failed_refunds(1)
    bench.produce("pay", {"id": "stuck"})
    bench.work(6)
    settings.MONITOR = dataclasses.replace(settings.MONITOR, read_only=True)
    for path, body in [
        ("/bulk-retries", {"ids": [letter]}),
        (f"/dead-letters/{letter}/retry", {}),
        (f"/dead-letters/{letter}/edit", {"reason": "why"}),
        ("/resends", {"type": "order", "id": "stuck"}),
    ]:
        assert "read-only" in bench.post(path, 409, "admin", **body)["detail"]
