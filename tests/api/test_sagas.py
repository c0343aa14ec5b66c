from urllib.parse import quote

import pytest
from django.test import Client

from saga_monitor.services.access.accounts import create_account
from tests.support.builders import record, story

CARD = "4242-4242"


def ids(response):
    return [saga["id"] for saga in response.json()["items"]]


def test_a_list_is_paged_with_no_saga_twice_or_missed(store, call):
    store.feed([record("reserve", number // 3, id=f"s{number}") for number in range(10)])
    found, cursor = [], ""
    while cursor is not None:
        page = call(f"/sagas?limit=4&cursor={cursor}")
        found, cursor = found + ids(page), page.json()["next"]
        store.feed([record("reserve", 9, id=f"new{len(found)}")])
    assert found == [f"s{number}" for number in reversed(range(10))]


def test_filters(store, call):
    store.feed([record("reserve", id="stuck", order=7), record("shipped", id="done", order="7"), record("audit")])
    store.wait(60)
    assert ids(call("/sagas?stuck=true")) == ids(call("/sagas?step=reserve")) == ["stuck"]
    assert ids(call("/sagas?state=completed&type=order")) == ids(call("/sagas?q=done")) == ["done"]
    assert sorted(ids(call("/sagas?q=7"))) == sorted(ids(call("/sagas?type=&state=&q="))) == ["done", "stuck"]
    assert ids(call("/sagas?type=other")) == ids(call("/sagas?q=%00%25")) == []


@pytest.mark.parametrize("saga_id", ["a/b", "a/resolve", "100%", "a\nb", "\0", "é ?#", "\ufdd00", "x" * 512])
def test_any_text_can_be_an_id(store, call, saga_id):
    store.feed([record("reserve", id=saga_id)])
    path = f"/sagas/order/{quote(saga_id, safe='')}"
    assert call(path).json()["id"] == saga_id
    assert call(f"{path}/resolve", {"reason": "x\0y"}).json()["state"] == "resolved"
    assert call("/audit").json()["items"][0]["reason"] == "x\0y"


def test_an_event_is_exact(store, call):
    raw = b'{"id": "a",  "n": 12345678901234567890.10, "at": "2026-03-02T08:00:00Z"}'
    given = record("reserve", raw=raw, key=b"\xff", headers=[("h", b"1"), ("h", None), ("b", b"\0\0\0\2")])
    store.feed([given])
    [event] = call("/sagas/order/a").json()["events"]
    expected = {
        "topic": "reserve",
        "partition": 0,
        "offset": given.offset,
        "time": "2026-03-02T08:00:00.000Z",
        "step": "reserve",
        "signal": "started",
        "key": {"base64": "/w=="},
        "headers": [["h", "1"], ["h", None], ["b", {"base64": "AAAAAg=="}]],
        "value": raw.decode(),
    }
    assert {name: event[name] for name in expected} == expected


def test_a_hidden_field_reaches_a_viewer_by_no_route_and_an_operator_only_on_the_record(store, call):
    store.feed([record("charge", 0, card=CARD), record("declined", 1, why=f"{CARD} refused")])
    store.feed([*story("charge!", card=CARD), record("charge", raw=b"{" + CARD.encode())])
    for path in ("/sagas", "/sagas/order/a", "/dead-letters", "/dead-letters/1", "/unreadable", "/audit"):
        for role in ("viewer", "operator"):
            assert CARD not in call(path, role=role).text
    assert ids(call(f"/sagas?q={CARD}", role="viewer")) == []
    assert ids(call(f"/sagas?q={CARD}")) == ["a"]
    assert call("/sagas/order/a?reveal=true", role="viewer").status_code == 403
    assert CARD in call("/sagas/order/a?reveal=true").text
    [entry] = (each for each in call("/audit").json()["items"] if each["action"] != "create_token")
    assert (entry["actor"], entry["action"], entry["target"]) == ("operator", "reveal", "sagas/order/a")


@pytest.mark.parametrize(
    ("status", "path", "more"),
    [
        (401, "/sagas", {"role": None}),
        (401, "/sagas", {"role": "wrong-token"}),
        (401, "/openapi.json", {"role": None}),
        (401, "/sagas/order/a/resolve", {"role": None, "body": {"reason": "x"}}),
        (403, "/sagas/order/a/resolve", {"role": "viewer", "body": {"reason": "x"}}),
        (404, "/sagas/order/nobody", {}),
        (404, "/nothing", {}),
        (404, "/dead-letters/" + "9" * 30, {}),
        (405, "/sagas", {"method": "DELETE"}),
        (409, "/sagas/order/done/resolve", {"body": {"reason": "x"}}),
        (400, "/sagas?cursor=x", {}),
        (400, "/sagas/order/a/resolve", {"body": "{"}),
        (422, "/sagas?limit=501", {}),
        (422, "/sagas?state=stuk", {}),
        (422, "/sagas/order/a/resolve", {"body": {"reason": " "}}),
        (422, "/sagas/order/a/resolve", {"body": {}}),
        (422, "/sagas/order/a/resolve", {"body": []}),
    ],
)
def test_errors_are_problem_details(store, call, status, path, more):
    store.feed([record("reserve"), record("shipped", id="done")])
    response = call(path, **more)
    assert (response.status_code, response["Content-Type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status
    assert response.json()["detail"]


def test_a_session_reads_the_api_but_acts_only_with_its_csrf_token(store):
    store.feed(story("reserve"))
    browser = Client(enforce_csrf_checks=True)
    browser.force_login(create_account("olga", "operator", "a long password"))
    assert browser.get("/api/v1/sagas").status_code == 200
    assert browser.post("/api/v1/sagas/order/a/resolve", {"reason": "x"}, "application/json").status_code == 403
