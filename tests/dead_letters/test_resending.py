SAGA = {"type": "order", "id": "a"}


def outcomes(app):
    return [each["outcome"] for each in app.get("/resends", **SAGA)["items"]]


def stuck_at_payment(app):
    app.kafka.produce("pay", b'{"id":"a",  "card": "4242424242"}', b"\0k", [("trace", b"\xff")], partition=1)
    app.run_for(6)


def test_the_command_goes_again_byte_for_byte_and_the_answer_confirms_it(app):
    stuck_at_payment(app)
    preview = app.get("/resends/preview", "viewer", **SAGA)
    assert (preview["step"], preview["topic"], preview["subscribers"]) == ("pay", "pay", None)
    assert "4242" not in preview["value"]
    assert "may have handled it" in preview["warning"]
    action = app.post("/resends", 202, **SAGA)["action_id"]
    app.post("/resends", 409, **SAGA)
    app.run_for(1)
    app.post("/resends", 409, force=True, reason="again", **SAGA)
    headers = (("trace", b"\xff"), ("saga-monitor-action", action.encode()))
    assert app.kafka.sent == [("pay", 1, b"\0k", b'{"id":"a",  "card": "4242424242"}', headers)]
    assert outcomes(app) == ["retrying"]
    app.kafka.produce("paid", {"id": "a"})
    app.run_for(0.5)
    assert outcomes(app) == ["recovered"]
    assert [(entry["action"], entry["id"]) for entry in app.get("/audit", target="a")["items"]] == [("resend", action)]


def test_after_silence_another_takes_force(app):
    stuck_at_payment(app)
    app.post("/resends", 202, **SAGA)
    app.run_for(6)
    assert app.post("/resends", 409, **SAGA)["risks"] == ["unconfirmed"]
    app.kafka.on_send = app.kafka.dead_letter
    app.post("/resends", 202, force=True, reason="the provider has no trace of it", **SAGA)
    app.run_for(1)
    assert outcomes(app)[-1] == "failed_again"
    assert "dead letter" in app.post("/resends", 409, **SAGA)["detail"]


def test_it_is_not_sent_where_the_answer_was_in_kafka_already(app):
    stuck_at_payment(app)
    app.kafka.produce("paid", {"id": "a"})
    app.post("/resends", 202, **SAGA)
    app.run_for(1)
    assert (app.kafka.sent, outcomes(app)) == ([], ["not_sent"])
    assert "not stuck" in app.post("/resends", 409, **SAGA)["detail"]


def test_a_step_with_no_command_gets_the_event_before_it_with_a_warning(app):
    app.kafka.produce("paid", {"id": "a"})
    app.run_for(6)
    preview = app.get("/resends/preview", **SAGA)
    assert (preview["step"], preview["subscribers"]["topic"]) == ("ship", "paid")


def test_a_refund_that_someone_resolved_by_hand_is_not_sent_without_force(app):
    [letter] = app.failed_refunds(1)
    app.post(f"/dead-letters/{letter}/resolve", 200, reason="refunded by hand")
    app.run_for(6)
    assert app.post("/resends", 409, type="order", id="o0")["risks"] == ["done_by_hand"]


def test_a_late_dead_letter_of_the_first_copy_is_unsafe_until_the_second_has_come_back(app):
    first, copies = app.kafka.produce("pay", {"id": "a"}), []
    app.kafka.on_send = copies.append
    app.run_for(6)
    app.post("/resends", 202, **SAGA)
    app.run_for(0.5)
    app.kafka.dead_letter(first)
    app.ingest()
    letter = app.get("/dead-letters")["items"][0]["id"]
    assert app.post(f"/dead-letters/{letter}/retry", 409)["risks"] == ["resent"]
    assert app.post("/bulk-retries/preview", 200, ids=[letter])["skipped_because"] == {"unsafe": 1}
    app.kafka.dead_letter(*copies)
    app.ingest()
    app.post(f"/dead-letters/{letter}/retry", 202)
