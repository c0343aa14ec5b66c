import pytest

from saga_monitor.domain.causes import cause_of
from saga_monitor.domain.times import MINUTE


@pytest.mark.parametrize(
    ("template", "one", "other"),
    [
        ("Refund {} failed", "550e8400-e29b-41d4-a716-446655440000", "abcdefab-cdef-4bcd-afab-cdefabcdefab"),
        ("order {} not found", "ord_9XkQ2", "ord_77aaZ"),
        ("charge {} is unknown", "ch_3MtwBwLkdIwHu7ix", "ch_AbCdEfGhIjKlMnOp"),
        ("timed out after {} ms", "30,001", "7"),
        ("balance is {}", "-12.50", "3"),
        ("connect to {} refused", "pay-a.internal:443", "10.0.3.17:8443"),
        ("connect to {} refused", "psp-eu.example.com", "psp-us-2.example.com"),
        ("connect to {} refused", "gateway/10.0.0.1:443", "backup/10.9.0.11:443"),
        ("connect to [{}] refused", "fe80::1ff:fe23:4567", "2001:db8::a"),
        ("POST https://{} failed", "alpha/v1/refunds/17?key=abc", "beta:81/v1/refunds/9?key=xyz"),
        ("HTTPSConnectionPool(host='{}', port=443)", "alpha", "beta"),
        ("down since {}", "2026-03-01T04:05:06.789Z", "2026-12-31 23:59:59+01:00"),
        ("down since {}", "Mon, 02 Mar 2026 04:05:06 GMT", "Thu Dec 31 23:59:59 UTC 2026"),
        ("no account for {}", "ann@example.com", "bo.b+1@mail.example.org"),
        ("Boom\n\tat {}", "a.B.run(B.java:1)", "c.D.call(D.java:20)"),
    ],
)
def test_ids_numbers_hosts_and_times_do_not_split_a_cause(template, one, other):
    assert cause_of(template.format(one)) == cause_of(template.format(other))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("card 12 has expired", "card 12 was stolen"),
        ("java.net.SocketTimeoutException", "java.net.ConnectException"),
        ("com.shop.S3Exception: no", "com.shop.Http2Exception: no"),
        ("POST https://psp/refunds failed", "POST https://psp/charges failed"),
        ("error card_declined", "error card_expired"),
        ("missing field order.total", "missing field order.currency"),
    ],
)
def test_different_causes_stay_apart(one, other):
    assert cause_of(one) != cause_of(other)


def test_only_the_start_of_a_huge_error_is_read():
    assert cause_of("a." * 5_000_000) == cause_of("a." * 1000)


def test_groups_are_by_step_and_cause_and_count_what_still_waits(app):
    old = app.failed_refunds(2, "timeout after 31 ms")
    app.clock.now += 7 * MINUTE
    app.failed_refunds(3, "timeout after 4002 ms")
    app.failed_refunds(2, "timeout after 9 ms", topic="free")
    app.failed_refunds(1, "card expired")
    app.post(f"/dead-letters/{old[0]}/resolve", 200, reason="done by hand")
    groups = app.get("/dead-letter-groups", "viewer")["items"]
    assert [(group["count"], group["step"]) for group in groups] == [(4, "pay"), (2, "hold"), (1, "pay")]
    assert (groups[0]["error"], groups[0]["arrivals"][-2:], groups[0]["trend"]) == (
        "timeout after 31 ms",
        [1, 3],
        "rising",
    )
    assert len(app.get("/dead-letters", group=groups[0]["id"], status="open")["items"]) == 4
    following = app.get("/dead-letter-groups", limit=2)["next"]
    assert app.get("/dead-letter-groups", cursor=following) == {"items": groups[2:], "next": None, "amounts": {}}
    app.clock.now += 6 * MINUTE
    assert app.get("/dead-letter-groups")["items"][0]["trend"] == "stopped"
