import base64
import json

import pytest

from saga_monitor.domain.edits import HiddenValueError, diff_lines, restore_hidden

CARD = "4242424242424242"


def edit(app, letter, expect, **body):
    return app.post(f"/dead-letters/{letter}/edit", expect, "admin", **{"reason": "a typo", **body})


def test_an_edit_is_previewed_sent_with_its_hidden_values_and_leaves_the_original(app):
    [letter] = app.failed_refunds(1, card=CARD, currency="EUX")
    shown = app.get(f"/dead-letters/{letter}/preview")["value"]
    value = shown.replace("EUX", "EUR")
    preview = edit(app, letter, 200, value=value, preview=True)
    assert [line for line in preview["diff"] if line[0] in "+-"] == ['-  "currency": "EUX"', '+  "currency": "EUR"']
    assert CARD not in json.dumps(preview)
    app.post(f"/dead-letters/{letter}/edit", 403, "operator", value=value, reason="a typo")
    edit(app, letter, 422, value=value, reason="")
    app.kafka.on_send = app.confirm_refund
    edit(app, letter, 202, value=value)
    edit(app, letter, 409, value=value)
    app.run_for(1)
    [sent] = app.kafka.sent
    assert (sent.key, sent.partition, json.loads(sent.value)) == (
        b"k0",
        2,
        {"id": "o0", "card": CARD, "currency": "EUR"},
    )
    assert (app.status(letter), app.get(f"/dead-letters/{letter}/preview")["value"]) == ("recovered", shown)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"value": '{"id": "o0", "pan": "[redacted]"}'}, "hidden value"),
        ({"value": '{"id": "o0", "card": "x[redacted]"}'}, "hidden value"),
        ({"value": r'{"id": "o0", "pan": "\u005bredacted]"}'}, "hidden value"),
        ({"value": {"base64": base64.b64encode(b"\0[redacted]").decode()}}, "hidden value"),
        ({"value": '{"id": "someone-else"}'}, "another saga"),
        ({"value": '{"id": "o0",'}, "could not be read"),
        ({"value": {"base64": "!"}}, "base64"),
        ({"topic": "payroll"}, "must be one of"),
        ({"topic": "dead"}, "must be one of"),
    ],
)
def test_a_bad_edit_is_refused(app, body, cause):
    [letter] = app.failed_refunds(1, card=CARD)
    assert cause in edit(app, letter, 422, **body)["detail"]
    assert app.status(letter) == "open"


def test_a_topic_that_makes_it_another_signal_takes_force(app):
    [letter] = app.failed_refunds(1)
    assert edit(app, letter, 409, topic="pay")["risks"] == ["repurposed"]
    edit(app, letter, 202, topic="pay", force=True)
    app.run_for(1)
    assert [record[:4] for record in app.kafka.sent] == [("pay", None, b"k0", b'{"id": "o0"}')]


def test_an_edit_on_the_page_sends_only_what_was_previewed(app):
    [letter], admin = app.failed_refunds(1, card=CARD, currency="EUX"), app.signed_in("admin")
    url = f"/dead-letters/{letter}/edit"
    form = {"topic": "refund", "value": admin.get(url).context["text"].replace("EUX", "EUR").replace("\n", "\r\n")}
    previewed = admin.post(url, form)
    assert CARD not in previewed.text
    form |= {"send": previewed.context["seen"], "reason": "a typo"}
    assert "Nothing was sent" in admin.post(url, form | {"value": form["value"].replace("EUR", "USD")}).text
    assert admin.post(url, form).status_code == 302
    app.run_for(1)
    assert [json.loads(record.value) for record in app.kafka.sent] == [{"id": "o0", "card": CARD, "currency": "EUR"}]
    assert app.signed_in("operator").get(url).status_code == 403


def restored(edited, shown, original):
    return json.loads(restore_hidden(*(json.dumps(each).encode() for each in (edited, shown, original))))


def test_a_hidden_value_follows_its_item_when_a_list_is_rearranged():
    original = [{"who": "ann", "card": "1"}, {"who": "bob", "card": "2"}]
    ann, bob = shown = [item | {"card": "[redacted]"} for item in original]
    assert restored([bob, ann], shown, original) == original[::-1]
    assert restored([bob], shown, original) == original[1:]
    assert restored([ann, bob | {"who": "rob"}], shown, original)[1] == {"who": "rob", "card": "2"}
    with pytest.raises(HiddenValueError):
        restored([bob | {"who": "rob"}, ann], shown, original)
    with pytest.raises(HiddenValueError):
        restored(["[redacted]"], ["[redacted]"] * 2, ["1", "2"])


def test_numbers_keep_their_digits_and_embedded_json_its_hidden_values():
    shown = rb'{"n": 12345678901234567890.10, "to": "a", "body": "{\"card\": \"[redacted]\", \"x\": 1}"}'
    original, edited = shown.replace(b"[redacted]", b"77"), shown.replace(b": 1}", b": 2}")
    assert restore_hidden(edited, shown, original) == original.replace(b": 1}", b": 2}")


def test_a_diff_finds_one_change_in_a_long_value():
    before = json.dumps(list(range(50_000))).encode()
    lines = diff_lines(before, before.replace(b" 40000,", b" -1,"))
    assert [line for line in lines if line[0] in "+-"] == ["-  40000,", "+  -1,"]
