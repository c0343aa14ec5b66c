import csv
import io
import json

import pytest

from saga_monitor.domain.times import HOUR
from saga_monitor.store.models import DeadLetter, OutboxMessage
from tests.support.app import ORDER

CARD = "4242424242424242"
INT = (2).to_bytes(4, "big")
FRAMEWORKS = {
    "connect": {"__connect.errors.": [("topic", b"refund"), ("partition", b"2"), ("exception.message", b"boom")]},
    "streams": {"__streams.errors.": [("topic", b"refund"), ("partition", b"2"), ("message", b"boom")]},
    "cloud_stream": {
        "x-original-": [("topic", b"older"), ("topic", b"refund"), ("partition", INT)],
        "x-exception-": [("message", b"older"), ("message", b"boom")],
    },
    "smallrye": {"dead-letter-": [("topic", b"refund"), ("topic", b"older"), ("partition", b"2"), ("reason", b"boom")]},
    "spring": {
        "kafka_original-": [
            ("topic", b"refund"),
            ("partition", INT),
            ("topic", b"refund-retry-0"),
            ("partition", bytes(4)),
        ],
        "kafka_exception-": [("message", b"older"), ("message", b"boom")],
        "retry_topic-": [("attempts", INT), ("backoff-timestamp", b"\1")],
    },
}


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_framework_s_letter_is_retried_to_its_origin_without_the_framework_s_headers(bare_app, name):
    own = (("trace", b"\xff"), ("empty", None), ("trace", b"2"))
    bare_app.install(text=ORDER.replace("spring", name))
    added = [(prefix + suffix, value) for prefix, pairs in FRAMEWORKS[name].items() for suffix, value in pairs]
    bare_app.kafka.produce("paid", {"id": "a"})
    bare_app.kafka.produce(
        "dead", b'\xef\xbb\xbf{"id":  "a"}', b"\0\xfe", [*own, *added, ("saga-monitor-action", b"earlier")]
    )
    bare_app.ingest()
    [letter] = bare_app.get("/dead-letters")["items"]
    assert (letter["error"], letter["step"]) == ("boom", "pay")
    action = bare_app.post(f"/dead-letters/{letter['id']}/retry", 202)["action_id"]
    bare_app.run_for(0.5)
    headers = (*own, ("saga-monitor-action", action.encode()))
    assert bare_app.kafka.sent == [("refund", 2, b"\0\xfe", b'\xef\xbb\xbf{"id":  "a"}', headers)]


def test_each_retry_shows_who_asked_and_what_came_of_it(app):
    [letter] = app.failed_refunds(1)
    for role, service in [("operator", app.kafka.dead_letter), ("admin", lambda record: None)]:
        app.kafka.on_send = service
        app.post(f"/dead-letters/{letter}/retry", 202, role)
        app.run_for(6)
    app.kafka.on_send, page = app.confirm_refund, app.signed_in("operator")
    assert "unsafe" in page.post(f"/dead-letters/{letter}/retry", {"risks": "ended", "reason": "r"}, follow=True).text
    page.post(f"/dead-letters/{letter}/retry", {"risks": "unconfirmed", "reason": "asked the provider"})
    app.run_for(1)
    assert [
        (each["what"], each["actor"], each["outcome"]) for each in app.get(f"/dead-letters/{letter}")["history"]
    ] == [
        ("dead_lettered", None, None),
        ("retry", "operator-token", "failed_again"),
        ("dead_lettered", None, None),
        ("retry", "admin-token", "unconfirmed"),
        ("retry", "operator", "recovered"),
    ]


def test_a_hidden_value_shows_on_no_route_until_it_is_revealed_and_that_is_audited(app):
    [letter, other] = app.failed_refunds(2, f"{CARD} refused", trace=f"at charge({CARD})", card=CARD)
    app.post(f"/dead-letters/{other}/edit", 202, "admin", value='{"id": "o1", "card": "[redacted]"}  ', reason="why")
    admin, base = app.signed_in("admin"), f"/dead-letters/{letter}"
    shared = ["/dead-letters", base, "/audit", "/bulk-retries"]
    pages = [
        f"{base}/whole",
        f"{base}/edit",
        "/dead-letters.csv",
        "/dead-letters.jsonl",
        f"/bulk-retries/new?ids={letter}",
    ]
    pages += [f"/dead-letters/{other}/retries/{OutboxMessage.objects.get().pk}", f"/dead-letters/resolve?ids={letter}"]
    answers = [admin.get(url) for url in shared + pages]
    answers += [app.fetch(url, "admin") for url in [*shared, f"{base}/preview", "/dead-letter-groups"]]
    assert [(answer.status_code, CARD.encode() in answer.getvalue()) for answer in answers] == [(200, False)] * 17
    assert app.get(f"{base}/preview")["trace"] == "at charge([redacted])"

    assert app.fetch(f"{base}/preview", "viewer", reveal="true").status_code == 403
    assert app.signed_in("viewer").post(f"{base}/whole").status_code == 403
    assert app.get("/audit", action="reveal")["items"] == []
    assert CARD in app.get(f"{base}/preview", reveal="true")["value"]
    assert CARD in admin.post(f"{base}/whole").text
    assert CARD in admin.post(f"{base}/edit", {"reveal": ""}).text
    assert len(app.get("/audit", action="reveal")["items"]) == 3


def test_a_viewer_sees_no_content_of_a_letter_with_no_saga(app):
    app.kafka.dead_letter(
        app.kafka.produce("payroll", {"salary": "sixty", "card": CARD}, b"sixty"), trace="at pay(sixty)"
    )
    app.ingest()
    base, viewer = f"/dead-letters/{DeadLetter.objects.get().pk}", app.signed_in("viewer")
    for answer in (viewer.get(base), viewer.get(f"{base}/whole"), app.fetch(f"{base}/preview", "viewer")):
        assert (answer.status_code, "sixty" in answer.text) == (200, False)
    assert json.loads(app.get(f"{base}/preview")["value"]) == {"salary": "sixty", "card": "[redacted]"}


def test_claims_snoozes_and_comments_show_to_others(app):
    ids, viewer = app.failed_refunds(2), app.signed_in("viewer")

    def listed(**query):
        return sorted(letter.pk for letter in viewer.get("/dead-letters", query).context["page"].items)

    assert app.post("/dead-letters/claim", 200, ids=ids[:1]) == {"changed": 1}
    assert "operator-token has claimed" in app.post("/dead-letters/claim", 409, "admin", ids=ids)["detail"]
    assert listed(claimed_by="operator-token") == ids[:1]
    assert app.post("/dead-letters/claim", 200, "admin", ids=ids, take_over=True) == {"changed": 2}
    assert app.post("/dead-letters/unclaim", 200, ids=ids) == {"changed": 2}
    app.post("/dead-letters/snooze", 422, ids=ids, duration="soon")
    app.post("/dead-letters/snooze", 200, ids=ids[:1], duration="30m")
    assert (listed(), listed(status="snoozed"), listed(status="open")) == (ids[1:], ids[:1], ids)
    app.clock.now += HOUR
    assert listed() == ids
    app.post(f"/dead-letters/{ids[0]}/comments", 201, text="Asked the provider\0")
    assert "Asked the provider" in viewer.get(f"/dead-letters/{ids[0]}").text
    assert viewer.post(f"/dead-letters/{ids[0]}/comment", {"text": "mine"}).status_code == 403


def test_exports_follow_the_filters_and_keep_text_as_text(app):
    [resolved, _] = app.failed_refunds(2, "=HYPERLINK(1)\nsecond line")
    app.post(f"/dead-letters/{resolved}/resolve", 200, reason="@SUM(1)")

    def rows(path, **query):
        return list(csv.DictReader(io.StringIO(app.fetch(path, format="csv", **query).getvalue().decode())))

    [letter] = rows("/dead-letters/export", status="open")
    assert (letter["saga_id"], letter["error"]) == ("o1", "'=HYPERLINK(1)\nsecond line")
    assert [entry["reason"] for entry in rows("/audit/export", action="resolve")] == ["'@SUM(1)"]
    assert rows("/audit/export", since="2030-01-01T00:00") == []
    assert app.fetch("/audit", since="yesterday").status_code == 422
    lines = app.fetch("/dead-letters/export").getvalue().splitlines()
    assert list(map(json.loads, lines)) == app.get("/dead-letters")["items"]
