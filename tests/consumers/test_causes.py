"""Each cause, from the groups' offsets to the API and the metric. The order saga is stuck after 5 s."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from prometheus_client.parser import text_string_to_metric_families

from saga_monitor.domain.times import MINUTE
from saga_monitor.kafka.consumer_groups import MAY_BE_HIDDEN
from saga_monitor.services.consumers.cause_judge import CauseJudge
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.models import Stream, StuckCause, StuckQueue, StuckStep, Topic
from tests.support.app import ORDER

NAMED = ORDER.replace("{name: pay,", "{name: pay, consumer: payments,")
PARALLEL = """
version: 1
saga: order
id: id
timeout: 5s
steps:
  - {name: book, completed: booked}
  - parallel:
      - {name: car, started: car, completed: car-done}
      - {name: room, started: room, completed: room-done}
"""


def ids(app, **query):
    return sorted(saga["id"] for saga in app.get("/sagas", **query)["items"])


def metric(client, name):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples if sample.name == name and sample.value]
    return {tuple(sample.labels[label] for label in sorted(sample.labels)): sample.value for sample in samples}


def test_a_group_with_no_members_is_down_and_the_cause_follows_the_service(groups, app, client):
    groups.start("payments")
    groups.run_for(2)
    groups.members["payments"] = False
    record = groups.produce("pay", "a", partition=2)
    groups.run_for(2)
    assert groups.cause("a") is None

    groups.run_for(6)
    assert groups.cause("a") == {
        "kind": "consumer_down",
        "step": "pay",
        "group": "payments",
        "topic": "pay",
        "partition": 2,
        "offset": record.offset,
        "detail": "payments has not read the record, and has no members.",
        "blocked_by": None,
    }
    assert metric(client, "saga_stuck_steps") == {("consumer_down", "", "order", "pay"): 1}

    groups.run_for(20)
    groups.members["payments"] = True
    groups.run_for(4)
    assert groups.cause("a")["kind"] == "unknown", "the time without members is no stall of the new ones"
    groups.commit("payments", record)
    groups.run_for(2)
    assert (groups.cause("a")["kind"], ids(app, cause="no_reply"), ids(app, cause="consumer_down")) == (
        "no_reply",
        ["a"],
        [],
    )

    groups.produce("shipped", "a")
    app.ingest()
    assert (groups.cause("a"), ids(app, cause="no_reply"), metric(client, "saga_stuck_steps")) == (None, [], {})
    groups.run_for(2)
    assert [model.objects.count() for model in (StuckStep, StuckQueue, StuckCause)] == [0, 0, 0]


def test_a_blocked_partition_names_the_record_at_its_head_though_that_saga_is_not_stuck(groups):
    groups.start("payments")
    poison = groups.produce("pay", "poison", partition=1)
    groups.produce("shipped", "poison")
    groups.commit("payments", poison, past=False)
    groups.produce("pay", "behind", partition=1)
    groups.run_for(10)
    assert groups.cause("behind")["kind"] == "unknown"

    groups.run_for(10, lambda: groups.commit("payments", groups.produce("pay", "other")))
    cause = groups.cause("behind")
    assert (cause["kind"], cause["partition"]) == ("partition_blocked", 1)
    assert cause["blocked_by"] == {"offset": poison.offset, "saga": {"type": "order", "id": "poison"}}
    assert "gone on reading other partitions" in cause["detail"]


@pytest.mark.parametrize(
    ("listed", "partitions", "kind", "doubt"),
    [
        (True, [1], "partition_blocked", "a consumer that has hung would look the same"),
        (True, [0, 1], "consumer_down", "only thread keeps retrying one record"),
        (False, [1], "consumer_down", "one blocking record would look the same"),
        (False, [0, 1], "consumer_down", "only thread keeps retrying one record"),
    ],
)
def test_a_group_that_moves_nowhere_is_judged_by_what_it_has_to_read(groups, app, listed, partitions, kind, doubt):
    app.install(text=NAMED)
    groups.start("payments")
    if not listed:
        groups.members, groups.listing_problem = {}, MAY_BE_HIDDEN
    groups.run_for(2)
    for partition in partitions:
        groups.produce("pay", f"on{partition}", partition)
    groups.run_for(20)
    assert groups.cause("on1")["kind"] == kind
    assert doubt in groups.cause("on1")["detail"]


@pytest.mark.parametrize("has_members", [True, False], ids=["members", "assigns its own partitions"])
def test_a_slow_group_lags_also_on_a_partition_that_has_not_had_its_turn(groups, has_members):
    groups.start("payments")
    groups.members["payments"] = has_members
    backlog = [groups.produce("pay", f"o{number}") for number in range(14)]
    groups.produce("pay", "elsewhere", partition=1)
    groups.run_for(24, lambda: groups.commit("payments", backlog.pop(0)))
    kinds = [groups.cause(saga_id)["kind"] for saga_id in ("o11", "o12", "elsewhere")]
    assert kinds == ["no_reply", "consumer_lagging", "consumer_lagging"]


def test_an_outage_is_no_stall_and_leaves_what_was_read_known(groups):
    groups.start("payments")
    groups.commit("payments", groups.produce("pay", "read"))
    groups.produce("pay", "unread")
    groups.run_for(4)
    groups.outage = "Kafka is down"
    groups.run_for(20)
    assert groups.cause("read")["kind"] == "no_reply"
    assert groups.cause("unread")["detail"] == "The present offsets of payments are not known. Kafka is down."

    groups.outage = ""
    groups.run_for(10)
    assert groups.cause("unread")["kind"] == "unknown"
    groups.run_for(10)
    assert groups.cause("unread")["kind"] == "partition_blocked"


def test_the_time_in_which_no_tracker_ran_is_no_stall(groups, app):
    groups.start("payments")
    groups.produce("pay", "a")
    groups.run_for(2)
    app.clock.now += MINUTE
    groups.run_for(2)
    assert groups.cause("a")["kind"] == "unknown"


def test_of_several_groups_the_one_that_has_not_read_is_reported_until_the_consumer_is_named(groups, app):
    groups.start("payments")
    groups.start("audit")
    groups.members["audit"] = False
    groups.commit("payments", groups.produce("pay", "a"))
    groups.run_for(6)
    cause = groups.cause("a")
    assert (cause["kind"], cause["group"]) == ("consumer_down", "audit")
    assert "It has been read by payments." in cause["detail"]
    assert "`consumer:`" in cause["detail"]

    app.install(text=NAMED)
    groups.run_for(2)
    assert (groups.cause("a")["kind"], groups.cause("a")["group"]) == ("no_reply", "payments")


def test_a_named_group_that_does_not_exist_is_down_with_a_hint_at_its_name(groups, app):
    app.install(text=NAMED)
    groups.produce("pay", "a")
    groups.run_for(6)
    assert groups.cause("a")["kind"] == "consumer_down"
    assert "check the name" in groups.cause("a")["detail"]


def test_causes_that_need_no_group(groups, app):
    groups.produce("held", "unasked")
    app.kafka.dead_letter(groups.produce("pay", "lettered"))
    groups.produce("pay", "unseen")
    groups.listing_problem = MAY_BE_HIDDEN
    groups.run_for(6)
    assert {kind: ids(app, cause=kind) for kind in ("not_requested", "dead_lettered", "unknown")} == {
        "not_requested": ["unasked"],
        "dead_lettered": ["lettered"],
        "unknown": ["unseen"],
    }
    assert groups.cause("unasked")["topic"] is None
    assert MAY_BE_HIDDEN in groups.cause("unseen")["detail"]


def test_a_record_whose_letter_was_resolved_is_not_called_a_lost_reply(groups, app):
    groups.start("payments")
    record = groups.produce("pay", "a")
    app.kafka.dead_letter(record)
    groups.commit("payments", record)
    groups.commit("payments", groups.produce("pay", "lost"))
    groups.run_for(6)
    [letter] = app.get("/dead-letters")["items"]
    app.post(f"/dead-letters/{letter['id']}/resolve", 200, reason="by hand")
    groups.run_for(2)
    assert (ids(app, cause="unknown"), ids(app, cause="no_reply")) == (["a"], ["lost"])
    assert "resolved the letter but not the saga" in groups.cause("a")["detail"]

    groups.commit("payments", groups.produce("pay", "a"))
    groups.run_for(8)
    assert groups.cause("a")["kind"] == "no_reply", "a later copy is what the saga waits on"


def test_resolving_a_saga_warns_while_its_command_is_unread(groups, app):
    groups.start("payments")
    groups.commit("payments", groups.produce("pay", "read"))
    groups.produce("pay", "unread")
    groups.run_for(6)
    warning = "A record for pay is still unread in Kafka"
    assert warning in app.signed_in("operator").get("/sagas/order/unread").text
    assert warning in app.post("/sagas/order/unread/resolve", 200, reason="by hand")["warning"]
    assert app.post("/sagas/order/read/resolve", 200, reason="by hand")["warning"] is None


def test_an_event_that_should_set_a_step_off_and_a_compensation_are_awaited_too(groups):
    groups.start("shipping", "paid")
    groups.start("payments", "refund")
    groups.members = {"shipping": False, "payments": False}
    groups.produce("paid", "forward")
    for topic in ("paid", "lost", "refund"):
        groups.produce(topic, "back")
    groups.run_for(6)
    found = [(cause["step"], cause["topic"], cause["group"]) for cause in map(groups.cause, ("forward", "back"))]
    assert found == [("ship", "paid", "shipping"), ("pay", "refund", "payments")]


@pytest.mark.parametrize("change", ["imported", "recreated", "behind"])
def test_an_offset_past_the_record_is_not_always_proof_of_no_reply(groups, app, change):
    groups.start("payments")
    groups.commit("payments", groups.produce("pay", "a"))
    app.ingest()
    if change == "imported":
        Stream.objects.update(source="dump:0")
    elif change == "recreated":
        Topic.objects.update(incarnation="second")
    groups.run_for(6)
    if change == "behind":
        app.ingesting = False
        groups.run_for(40)
    words = {"imported": "imported from a dump", "recreated": "deleted or cut short", "behind": "monitor is behind"}
    assert groups.cause("a")["kind"] == "unknown"
    assert words[change] in groups.cause("a")["detail"]


def test_a_parallel_stage_has_a_cause_for_each_step(groups, app, client):
    app.install(text=PARALLEL)
    groups.start("cars", "car")
    groups.produce("booked", "a")
    groups.commit("cars", groups.produce("car", "a"))
    groups.run_for(6)
    causes = app.get("/sagas/order/a")["causes"]
    assert [(cause["step"], cause["kind"]) for cause in causes] == [("car", "no_reply"), ("room", "not_requested")]
    assert app.get("/sagas", cause="not_requested")["items"][0]["cause"]["step"] == "room"
    assert (ids(app, cause="no_reply", step="car"), ids(app, cause="no_reply", step="room")) == (["a"], [])
    assert len(metric(client, "saga_stuck_steps")) == 2


def test_a_cause_is_unknown_before_it_is_judged_and_once_nothing_confirms_it(groups, app, client):
    groups.produce("held", "a")
    app.run_for(6)
    for _ in range(2):
        assert "not been judged yet" in groups.cause("a")["detail"]
        assert ids(app, cause="unknown") == ["a"]
        assert metric(client, "saga_stuck_steps") == {("unknown", "", "order", "pay"): 1}
        groups.run_for(2)
        assert ids(app, cause="unknown") == []
        app.clock.now += 2 * MINUTE


def test_more_stuck_sagas_cost_no_more_queries_and_their_records_are_read_once(groups):
    groups.start("payments")
    groups.members["payments"] = False

    def queries_with(count):
        for number in range(count):
            groups.produce("pay", f"{count}-{number}")
        groups.run_for(6)
        with CaptureQueriesContext(connection) as queries:
            CauseJudge().advance(active_definitions())
        return len(queries), list(StuckStep.objects.values_list("id", flat=True).order_by("id"))

    few, first_rows = queries_with(2)
    many, rows = queries_with(40)
    assert (many, rows[:2], len(rows)) == (few, first_rows, 42)


def test_an_unknown_cause_is_refused_with_the_known_ones(app):
    response = app.fetch("/sagas", cause="down")
    assert response.status_code == 422
    assert "“cause” must be one of dead_lettered, consumer_down" in response.json()["detail"]


def test_a_letter_whose_step_failed_is_not_counted_as_recovered(bare_app, client):
    app = bare_app
    app.install(text=ORDER.replace("completed: paid,", "completed: paid, failed: declined,"))
    for saga_id, answer in (("a", "paid"), ("b", "declined")):
        app.kafka.dead_letter(app.kafka.produce("pay", {"id": saga_id}))
        app.kafka.produce(answer, {"id": saga_id})
    app.ingest()
    assert metric(client, "saga_dead_letters") == {("order", "recovered"): 1, ("order", "step_failed"): 1}


def test_resolving_warns_of_a_retry_in_kafka_and_can_be_undone(app):
    [letter] = app.failed_refunds()
    app.post(f"/dead-letters/{letter}/retry", 202)
    app.run_for(1)
    assert "already in Kafka" in app.post("/sagas/order/o0/resolve", 200, reason="by hand")["warning"]
    app.post("/sagas/order/o0/reopen", 403, role="viewer", reason="a mistake")
    assert app.post("/sagas/order/o0/reopen", 200, reason="a mistake")["state"] == "compensating"
    app.post("/sagas/order/o0/reopen", 409, reason="again")

    app.kafka.produce("pay", {"id": "a/reopen"})
    app.ingest()
    assert app.get("/sagas/order/a%2Freopen")["id"] == "a/reopen"
    assert app.post("/sagas/order/a%2Freopen/resolve", 200, reason="by hand")["warning"] is None
