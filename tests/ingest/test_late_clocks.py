"""A producer whose clock runs behind neither flags a healthy saga nor leaves an answered send unconfirmed."""

import dataclasses
import json
import time

import pytest
from msgspec.structs import replace

from harness.servers import wait_until
from saga_monitor.domain.times import HOUR, MINUTE, SECOND
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.dump_import import import_records
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.store import trouble_rows
from saga_monitor.store.models import DeadLetter, Saga, Stream, StuckPeriod, Topic
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.saga_rows import unpack_bookkeeping
from saga_monitor.store.trouble_rows import TroubleRow
from tests.support.app import ORDER, ORDER_WITH_DECLINES
from tests.support.deployment import PAYMENT, TOPICS

BEHIND = 5 * MINUTE
A = {"id": "a"}
SAGA = {"type": "order", "id": "a"}
RETRIABLE = ORDER_WITH_DECLINES.replace("name: pay,", "name: pay, retriable: true,")
EVENTS = """
version: 1
saga: order
id: id
timeout: 5s
steps:
  - {name: place, completed: placed}
  - {name: pay, completed: paid}
  - {name: ship, completed: shipped}
dead_letters:
  - {topic: dead, format: spring}
"""


@pytest.fixture(autouse=True)
def default_settings(settings):
    """Allow for clocks that are far behind, and return the settings without that."""
    defaults = settings.MONITOR
    settings.MONITOR = dataclasses.replace(defaults, max_clock_lag=15 * MINUTE)
    return defaults


def following(app, text=ORDER):
    """Install a definition, and read its topics up to the present."""
    app.install(text=text)
    while advance_rebuild():
        pass
    app.skip(1)


def saga(app, saga_id="a"):
    return app.get(f"/sagas/order/{saga_id}")


def stuck_after(app, *seconds):
    """Return whether the saga is stuck after each of these further waits."""
    flags = []
    for wait in seconds:
        app.skip(wait)
        flags.append(saga(app)["stuck"])
    return flags


def outcomes(app):
    return [each["outcome"] for each in app.get("/resends", **SAGA)["items"]]


def answering(app, topic, behind=BEHIND):
    app.kafka.on_send = lambda record: app.kafka.produce(topic, {"id": json.loads(record.value)["id"]}, behind=behind)


def stuck_at_payment(app, text=ORDER):
    following(app, text)
    app.kafka.produce("pay", A)
    assert stuck_after(app, 1, 6) == [False, True]


@pytest.mark.parametrize(
    "text",
    [ORDER, ORDER + "reused_ids: true\n", ORDER.replace("timeout: 5s", "timeout: 1h\ndeadline: 5s")],
    ids=["timeout", "run", "deadline"],
)
def test_a_late_saga_has_its_whole_time_and_no_more(app, text):
    following(app, text)
    app.kafka.produce("pay", A, behind=BEHIND)
    assert stuck_after(app, 0.25, 4.5, 0.5) == [False, False, True]
    arrival, order = saga(app)["clock_warnings"]
    assert "at least 4 min later than its timestamps say" in arrival
    assert "may stand in the wrong order" in order


def test_a_healthy_saga_with_clocks_of_both_kinds_was_never_stuck(app):
    following(app)
    for topic, behind in [("hold", BEHIND), ("held", 0), ("pay", BEHIND), ("paid", BEHIND), ("shipped", 0)]:
        app.kafka.produce(topic, A, behind=behind)
        assert stuck_after(app, 0.25, 4) == [False, False]
    assert (saga(app)["state"], saga(app)["clock_warnings"]) == ("completed", [])
    assert not StuckPeriod.objects.exists()


def test_repeats_neither_put_off_the_flag_nor_pile_up(app):
    following(app)
    first = app.kafka.produce("pay", A, behind=BEHIND)
    for number in range(9):
        app.skip(0.5)
        app.kafka.produce("pay", A, behind=BEHIND)
        app.kafka.read_again(replace(first, partition=1, offset=number))
    assert stuck_after(app, 0.25, 0.5) == [False, True]
    assert len(unpack_bookkeeping(Saga.objects.get().bookkeeping).arrivals) <= 3


def test_a_saga_keeps_its_time_when_a_later_id_is_joined_to_it(app):
    following(app, ORDER.replace("completed: held", "completed: {topic: held, alias: next}"))
    app.kafka.produce("pay", {"id": "b"}, behind=BEHIND)
    app.skip(1)
    app.kafka.produce("held", A | {"next": "b"}, behind=HOUR)
    assert stuck_after(app, 0.25, 3, 1) == [False, False, True]


@pytest.mark.parametrize("source", ["first start", "import", "backfill", "replaced topic"])
def test_an_old_record_is_no_late_clock(app, source):
    if source != "first start":
        following(app)
    if source == "replaced topic":
        Topic.objects.update(incarnation="second")
    record = app.kafka.produce("pay", A, behind=16 * MINUTE if source == "backfill" else BEHIND)
    if source == "import":
        import_records(active_definitions(), "digest", app.kafka.take_unread())
        assert Stream.objects.get(topic=record.topic).source == "dump:digest"
    assert stuck_after(app, 0.25) == [True]
    assert saga(app)["clock_warnings"] == []


@pytest.mark.parametrize(("behind", "is_stuck"), [(20 * SECOND, False), (40 * SECOND, True)])
def test_by_default_half_a_minute_is_allowed_for(app, settings, default_settings, behind, is_stuck):
    settings.MONITOR = default_settings
    following(app)
    app.kafka.produce("pay", A, behind=behind)
    assert stuck_after(app, 0.25) == [is_stuck]


def test_the_monitors_own_lag_excuses_nothing(app):
    following(app)
    app.kafka.produce("pay", A)
    app.clock.now += BEHIND
    assert stuck_after(app, 0.25) == [True]


def test_a_flag_that_a_later_clock_may_have_caused_says_so_until_it_is_certain(app):
    following(app)
    trouble_rows.report(TroubleRow(TroubleKind.LATE_TIMESTAMPS, "pay", "Late."), app.clock.now + MINUTE)
    app.kafka.produce("pay", A, behind=HOUR)
    assert stuck_after(app, 0.25) == [True]
    assert "may be flagged only because" in saga(app)["clock_warnings"][0]
    assert "may be flagged only because" in app.signed_in("viewer").get("/sagas/order/a").text
    app.skip(6)
    [warning] = saga(app)["clock_warnings"]
    assert "may stand in the wrong order" in warning


def test_a_late_answer_confirms_a_retry_and_a_rebuild_changes_nothing(app):
    [letter] = app.failed_refunds(1)
    answering(app, "refunded")
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.run_for(1)
    app.kafka.produce("pay", A, behind=BEHIND)
    app.skip(1)
    before = app.status(letter), saga(app, "o0")["dead_letters"], saga(app)["stuck"]
    following(app, ORDER + "also: [audit]\n")
    assert {each.definition_version for each in Saga.objects.all()} == {2}
    assert (
        before == (app.status(letter), saga(app, "o0")["dead_letters"], saga(app)["stuck"]) == ("recovered", 0, False)
    )


@pytest.mark.parametrize("is_read", [True, False], ids=["read", "unread at the request"])
def test_a_reply_that_was_there_before_a_retry_never_confirms_it(app, is_read):
    [letter] = app.failed_refunds(1)
    app.skip(1)
    reply = app.kafka.produce("refunded", {"id": "o0"}, behind=BEHIND)
    if is_read:
        app.skip(1)
    app.post(f"/dead-letters/{letter}/retry", 202, force=True, reason="to see")
    app.run_for(1)
    app.kafka.read_again(replace(reply, partition=1))
    app.skip(6)
    assert (len(app.kafka.sent), app.status(letter)) == ((1, "unconfirmed") if is_read else (0, "open"))


def test_a_reply_that_is_read_between_the_request_and_the_send_does_not_confirm_it(app):
    [letter] = app.failed_refunds(1)
    app.kafka.produce("refunded", {"id": "o0"}, behind=BEHIND)
    app.skip(1)
    app.post(f"/dead-letters/{letter}/retry", 202, force=True, reason="to see")
    app.dispatching = False
    app.skip(1)
    app.kafka.produce("refunded", {"id": "o0"}, behind=BEHIND)
    app.skip(1)
    app.dispatching = True
    app.run_for(1)
    app.kafka.produce("free", {"id": "o0"})
    app.skip(6)
    assert (len(app.kafka.sent), app.status(letter)) == (1, "unconfirmed")


def test_a_late_answer_to_an_earlier_retry_does_not_close_a_letter_that_failed_since(app):
    [letter] = app.failed_refunds(1)
    app.kafka.on_send = app.kafka.dead_letter
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.run_for(1)
    app.kafka.produce("refunded", {"id": "o0"}, behind=BEHIND)
    app.skip(1)
    assert (DeadLetter.objects.get().attempts, app.status(letter)) == (2, "open")


@pytest.mark.parametrize(
    ("text", "topic", "behind", "outcome"),
    [
        (ORDER, "paid", BEHIND, "recovered"),
        (ORDER_WITH_DECLINES, "declined", BEHIND, "step_failed"),
        (RETRIABLE, "paid", BEHIND, "recovered"),
        (RETRIABLE, "declined", BEHIND, "unconfirmed"),
        (ORDER, "paid", HOUR, "unconfirmed"),
    ],
    ids=["success", "failure", "success of a retriable step", "perhaps an earlier try's failure", "too far behind"],
)
def test_a_resend_follows_a_late_answer_or_says_that_it_cannot(app, text, topic, behind, outcome):
    stuck_at_payment(app, text)
    answering(app, topic, behind)
    app.post("/resends", 202, **SAGA)
    app.run_for(1)
    app.skip(6)
    assert outcomes(app) == [outcome]
    assert ("may be unconfirmed only because" in str(saga(app)["clock_warnings"])) == (outcome == "unconfirmed")


def test_a_late_dead_letter_fails_a_resend(app):
    stuck_at_payment(app)
    app.kafka.on_send = lambda record: app.kafka.dead_letter(record, behind=BEHIND)
    app.post("/resends", 202, **SAGA)
    app.run_for(1)
    assert outcomes(app) == ["failed_again"]


def test_a_late_answer_counts_only_for_the_resend_that_it_follows(app):
    stuck_at_payment(app)
    app.post("/resends", 202, **SAGA)
    app.run_for(1)
    app.skip(10)
    assert saga(app)["clock_warnings"] == []
    answering(app, "paid", 5 * SECOND)
    app.post("/resends", 202, force=True, reason="the provider has no trace of it", **SAGA)
    app.run_for(1)
    assert outcomes(app) == ["unconfirmed", "recovered"]


@pytest.mark.parametrize("names_origin", [True, False])
def test_a_late_letter_of_an_event_blocks_the_step_after_that_event(app, names_origin):
    following(app, EVENTS)
    app.kafka.produce("placed", A)
    app.kafka.dead_letter(app.kafka.produce("paid", A), names_origin=names_origin, behind=HOUR)
    app.skip(1)
    letter = DeadLetter.objects.get()
    assert (letter.status, letter.step) == ("open", "ship")

    app.kafka.on_send = lambda record: app.kafka.dead_letter(record, names_origin=names_origin, behind=2 * HOUR)
    app.post(f"/dead-letters/{letter.pk}/retry", 202)
    app.run_for(1)
    letter.refresh_from_db()
    assert (letter.status, letter.step, letter.attempts) == ("open", "ship", 2)


def test_an_earlier_tries_failure_does_not_close_a_late_letter(app):
    following(app, RETRIABLE)
    app.kafka.produce("pay", A)
    app.kafka.produce("declined", A)
    app.kafka.dead_letter(app.kafka.produce("pay", A), names_origin=True, behind=5 * SECOND)
    app.skip(1)
    assert DeadLetter.objects.get().status == "open"


def test_a_late_letter_of_a_compensation_with_no_reply_leaves_it_owed(app):
    following(app)
    app.kafka.produce("held", A)
    app.kafka.dead_letter(app.kafka.produce("free", A), names_origin=True, behind=5 * SECOND)
    app.skip(1)
    assert (DeadLetter.objects.get().status, saga(app)["state"]) == ("open", "compensating")


def test_a_letter_whose_answer_turns_out_to_be_none_does_not_wait_for_ever(app):
    following(app, EVENTS)
    app.kafka.dead_letter(app.kafka.produce("placed", A, behind=BEHIND))
    app.skip(1)
    letter = DeadLetter.objects.get().pk
    answering(app, "paid", 0)
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.run_for(1)
    assert app.status(letter) == "recovered"
    app.kafka.produce("shipped", A, behind=BEHIND)
    app.skip(1)
    assert app.status(letter) == "unconfirmed"


def resend_risks(app):
    app.skip(6)
    return list(app.get("/resends/preview", **SAGA)["risks"])


def test_a_command_whose_late_failure_seems_to_precede_it_is_not_resent_unforced(app):
    following(app, ORDER_WITH_DECLINES)
    app.kafka.produce("pay", A)
    app.skip(2)
    app.kafka.produce("declined", A, behind=HOUR)
    assert resend_risks(app) == ["out_of_order"]
    assert "may stand in the wrong order" in saga(app)["clock_warnings"][-1]


@pytest.mark.parametrize(("behind", "risks"), [(None, []), (3 * SECOND, ["out_of_order"])], ids=["silent", "late"])
def test_a_second_try_may_be_resent_unless_a_failure_came_after_it(app, behind, risks):
    following(app, ORDER_WITH_DECLINES)
    app.kafka.produce("pay", A)
    app.kafka.produce("declined", A)
    app.skip(2)
    app.kafka.produce("pay", A)
    app.skip(2)
    if behind:
        app.kafka.produce("declined", A, behind=behind)
    assert resend_risks(app) == risks


def test_a_retry_that_failed_by_a_far_slower_clock_is_not_resent_unforced(app):
    following(app, ORDER_WITH_DECLINES)
    app.kafka.dead_letter(app.kafka.produce("pay", A, behind=HOUR), behind=HOUR)
    app.skip(1)
    answering(app, "declined", HOUR)
    app.post(f"/dead-letters/{DeadLetter.objects.get().pk}/retry", 202)
    app.run_for(1)
    assert "out_of_order" in resend_risks(app)


@pytest.mark.external
def test_on_a_real_cluster_with_a_producer_five_minutes_behind(make_deployment):
    deployment = make_deployment("servers")
    (deployment.definitions / "payment.yaml").write_text(PAYMENT.replace("timeout: 1h", "timeout: 4m"))
    deployment.monitor.env["SAGA_MONITOR_MAX_CLOCK_LAG"] = "15m"
    deployment.create(*TOPICS)
    deployment.start()
    api = deployment.api

    def send_late(topic, saga_id):
        deployment.send(topic, {"id": saga_id}, timestamp=round(time.time() * 1000) - BEHIND // 1000)

    def post(path, **body):
        response = api.post(f"{deployment.monitor.url}/api/v1{path}", json=body)
        assert response.status_code == 202, response.text

    send_late("reserve", "healthy")
    send_late("charge", "silent")
    deployment.send("charge", {"id": "failed"})
    deployment.send("dead", {"topic": deployment.prefix + "charge", "value": {"id": "failed"}, "error": "503"})
    wait_until(lambda: ("payment", "silent") in api.sagas(stuck="true"), "the silent saga to be flagged")
    assert api.saga("payment", "healthy")["stuck"] is False

    [letter] = wait_until(lambda: list(api.items("/dead-letters")), "the letter")
    post(f"/dead-letters/{letter['id']}/retry")
    post("/resends", type="payment", id="silent")
    wait_until(lambda: len(deployment.records_in("charge")) == 4, "both sends")
    send_late("charged", "failed")
    send_late("charged", "silent")
    wait_until(lambda: api.read(f"/dead-letters/{letter['id']}")["status"] == "recovered", "the retry's answer")
    query = {"type": "payment", "id": "silent"}
    wait_until(lambda: api.read("/resends", **query)["items"][0]["outcome"] == "recovered", "the re-send's answer")
