SAGA = {"type": "order", "id": "a"}


def outcomes(bench):
    return [each["outcome"] for each in bench.get("/resends", **SAGA)["items"]]


def stuck_at_payment(bench):
    bench.produce("pay", b'{"id":"a",  "card": "4242424242"}', b"\0k", [("trace", b"\xff")], partition=1)
    bench.work(6)


def test_the_command_goes_again_byte_for_byte_and_the_answer_confirms_it(bench):
    stuck_at_payment(bench)
    preview = bench.get("/resends/preview", "viewer", **SAGA)
    assert (preview["step"], preview["topic"], preview["subscribers"]) == ("pay", "pay", None)
    assert "4242" not in preview["value"]
    assert "may have handled it" in preview["warning"]
    action = bench.post("/resends", 202, **SAGA)["action_id"]
    bench.post("/resends", 409, **SAGA)
    bench.work(1)
    bench.post("/resends", 409, force=True, reason="again", **SAGA)
    headers = (("trace", b"\xff"), ("saga-monitor-action", action.encode()))
    assert bench.sent == [("pay", 1, b"\0k", b'{"id":"a",  "card": "4242424242"}', headers)]
    assert outcomes(bench) == ["retrying"]
    bench.produce("paid", {"id": "a"})
    bench.work(0.5)
    assert outcomes(bench) == ["recovered"]
    assert [(entry["action"], entry["id"]) for entry in bench.get("/audit", target="a")["items"]] == [
        ("resend", action)
    ]


def test_after_silence_another_takes_force(bench):
    stuck_at_payment(bench)
    bench.post("/resends", 202, **SAGA)
    bench.work(6)
    assert bench.post("/resends", 409, **SAGA)["risks"] == ["unconfirmed"]
    bench.service = bench.dead_letter
    bench.post("/resends", 202, force=True, reason="the provider has no trace of it", **SAGA)
    bench.work(1)
    assert outcomes(bench)[-1] == "failed_again"
    assert "dead letter" in bench.post("/resends", 409, **SAGA)["detail"]


def test_it_is_not_sent_where_the_answer_was_in_kafka_already(bench):
    stuck_at_payment(bench)
    bench.produce("paid", {"id": "a"})
    bench.post("/resends", 202, **SAGA)
    bench.work(1)
    assert (bench.sent, outcomes(bench)) == ([], ["not_sent"])
    assert "not stuck" in bench.post("/resends", 409, **SAGA)["detail"]


def test_a_step_with_no_command_gets_the_event_before_it_with_a_warning(bench):
    bench.produce("paid", {"id": "a"})
    bench.work(6)
    preview = bench.get("/resends/preview", **SAGA)
    assert (preview["step"], preview["subscribers"]["topic"]) == ("ship", "paid")


def test_a_refund_that_someone_resolved_by_hand_is_not_sent_without_force(bench):
    [letter] = bench.failed_refunds(1)
    bench.post(f"/dead-letters/{letter}/resolve", 200, reason="refunded by hand")
    bench.work(6)
    assert bench.post("/resends", 409, type="order", id="o0")["risks"] == ["done_by_hand"]


def test_a_late_dead_letter_of_the_first_copy_is_unsafe_until_the_second_has_come_back(bench):
    first, copies = bench.produce("pay", {"id": "a"}), []
    bench.service = copies.append
    bench.work(6)
    bench.post("/resends", 202, **SAGA)
    bench.work(0.5)
    bench.dead_letter(first)
    bench.read()
    letter = bench.get("/dead-letters")["items"][0]["id"]
    assert bench.post(f"/dead-letters/{letter}/retry", 409)["risks"] == ["resent"]
    assert bench.post("/bulk-retries/preview", 200, ids=[letter])["skipped_because"] == {"unsafe": 1}
    bench.dead_letter(*copies)
    bench.read()
    bench.post(f"/dead-letters/{letter}/retry", 202)
