"""History, actions, guards and links follow a `renamed_from`. The guards hold without it too."""

import pytest

from saga_monitor.config.errors import InputError
from saga_monitor.domain.times import DAY
from saga_monitor.services.audit import entries_of_saga
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.store import metrics
from saga_monitor.store.models import Saga
from tests.definitions.shop import SHOP
from tests.support.builders import catalog_of
from tests.support.store import assert_letter_groups_are_counted

NEW_STEP = SHOP.replace("name: pay", "name: charge")
RENAMED_STEP = SHOP.replace("name: pay", "name: charge, renamed_from: pay")
NEW_TYPE = SHOP.replace("saga: order", "saga: purchase")
RENAMED_TYPE = SHOP.replace("saga: order", "saga: purchase\nrenamed_from: order")
each_rename = pytest.mark.parametrize(
    ("text", "saga_type"),
    [
        pytest.param(NEW_STEP, "order", id="a step without the key"),
        pytest.param(RENAMED_STEP, "order", id="a step"),
        pytest.param(NEW_TYPE, "purchase", id="a type without the key"),
        pytest.param(RENAMED_TYPE, "purchase", id="a type"),
    ],
)


def listed(shop, **query):
    return sorted((saga["type"], saga["id"], saga["state"]) for saga in shop.app.get("/sagas", **query)["items"])


def counted(name):
    return {key[1:3] for key, value in metrics.read_counters([name]).items() if value}


@each_rename
def test_a_second_resend_takes_force_after_a_rename(shop, text, saga_type):
    shop.play(a="pay")
    shop.app.post("/resends", 202, type="order", id="a")
    shop.app.run_for(0.5)
    shop.change(text)
    assert shop.app.post("/resends", 409, type=saga_type, id="a")["risks"] == ["unconfirmed"]
    assert len(shop.app.kafka.sent) == 1


@each_rename
def test_a_letter_of_the_first_copy_is_unsafe_while_a_resend_from_before_the_rename_may_be_handled(
    shop, text, saga_type
):
    first = shop.record("pay", "a")
    shop.settle()
    shop.app.post("/resends", 202, type="order", id="a")
    shop.app.run_for(0.5)
    shop.change(text)
    shop.app.kafka.dead_letter(first)
    shop.app.ingest()
    [letter] = shop.app.get("/dead-letters", type=saga_type)["items"]
    assert shop.app.post(f"/dead-letters/{letter['id']}/retry", 409)["risks"] == ["resent"]


@each_rename
def test_a_letter_that_was_resolved_by_hand_still_guards_its_step(shop, text, saga_type):
    shop.app.kafka.dead_letter(shop.record("pay", "a"))
    shop.settle()
    [letter] = shop.app.get("/dead-letters")["items"]
    shop.app.post(f"/dead-letters/{letter['id']}/resolve", 200, reason="charged by hand")
    shop.change(text)
    assert shop.app.post("/resends", 409, type=saga_type, id="a")["risks"] == ["done_by_hand"]


def lettered(shop, saga_id):
    shop.app.kafka.dead_letter(shop.record("pay", saga_id))
    shop.settle()
    return shop.app.get("/dead-letters", q=saga_id)["items"][0]["id"]


def test_a_resolved_letter_guards_a_copy_whose_original_type_is_retired_later(shop):
    shop.app.post(f"/dead-letters/{lettered(shop, 'a')}/resolve", 200, reason="charged by hand")
    shop.change(SHOP, NEW_TYPE)
    assert shop.app.post("/resends", 409, type="purchase", id="a")["risks"] == ["done_by_hand"]
    shop.change(NEW_TYPE)
    assert shop.app.post("/resends", 409, type="purchase", id="a")["risks"] == ["done_by_hand"]
    assert "definition is gone" in shop.app.post("/resends", 409, type="order", id="a")["detail"]


@pytest.mark.parametrize("change", [("started: pay", "started: charge"), ("id: id", "id: typo")])
def test_a_letter_that_a_change_parts_from_its_saga_takes_force(shop, change):
    letter = lettered(shop, "a")
    shop.change(SHOP.replace(*change))
    assert shop.app.get(f"/dead-letters/{letter}")["saga"] is None
    assert shop.app.post(f"/dead-letters/{letter}/retry", 409)["risks"] == ["unplaced"]
    shop.change(SHOP)
    shop.app.post(f"/dead-letters/{letter}/retry", 202)


def test_a_late_letter_from_a_topic_that_is_no_longer_read_takes_force(shop):
    command = shop.record("pay", "a")
    shop.settle()
    shop.change(SHOP.replace("started: pay", "started: charge"))
    shop.app.kafka.dead_letter(command)
    shop.app.ingest()
    [letter] = shop.app.get("/dead-letters")["items"]
    assert shop.app.post(f"/dead-letters/{letter['id']}/retry", 409)["risks"] == ["unplaced"]


PLACED_SHOP = SHOP.replace("steps:\n", "steps:\n  - {name: place, completed: placed}\n")


@pytest.mark.parametrize(
    ("action", "status", "risk"), [("resolve", 200, "done_by_hand"), ("retry", 202, "unconfirmed")]
)
def test_what_was_done_to_a_parted_letter_guards_the_event_before_its_command(shop, action, status, risk):
    shop.change(PLACED_SHOP)
    shop.play(a="placed")
    shop.app.post(f"/dead-letters/{lettered(shop, 'a')}/{action}", status, reason="the bank is back")
    shop.app.run_for(0.5)
    shop.change(PLACED_SHOP.replace("started: pay", "started: {topic: pay, where: {kind: charge}}"))
    assert shop.app.post("/resends", 409, type="order", id="a")["risks"] == [risk]


def test_a_step_that_changes_its_name_and_its_topic_at_once_remembers_its_command(shop):
    shop.change(PLACED_SHOP)
    shop.play(a="placed pay")
    shop.change(PLACED_SHOP.replace("name: pay, started: pay", "name: charge, started: charge"))
    assert shop.saga("a")["state"] == "pending"
    assert "holds no record" in shop.app.post("/resends", 409, type="order", id="a")["detail"]


def test_a_saga_that_was_resolved_under_a_retired_name_guards_its_copy(shop):
    shop.play(a="pay")
    shop.app.post("/sagas/order/a/resolve", 200, reason="charged by hand")
    shop.change(NEW_TYPE)
    assert shop.app.post("/resends", 409, type="purchase", id="a")["risks"] == ["done_by_hand"]


def test_a_header_that_a_service_passes_on_is_no_earlier_send(shop):
    shop.change(SHOP.replace("name: ship,", "name: ship, started: ship,"))
    shop.play(a="pay")
    action_id = shop.app.post("/resends", 202, type="order", id="a")["action_id"]
    shop.app.run_for(0.5)
    shop.app.kafka.produce("ship", {"id": "a"}, headers=[("saga-monitor-action", action_id.encode())])
    shop.settle()
    shop.app.post("/resends", 202, type="order", id="a")


def test_a_renamed_steps_resend_is_answered_and_its_durations_follow(shop):
    shop.play(done="pay paid shipped", a="pay")
    shop.app.post("/resends", 202, type="order", id="a")
    shop.app.run_for(0.5)
    shop.change(RENAMED_STEP)
    shop.play(a="paid shipped")
    [resend] = shop.app.get("/resends", type="order", id="a")["items"]
    assert (resend["step"], resend["outcome"]) == ("charge", "recovered")
    durations = metrics.read_counters([metrics.STEP_DURATION])
    assert {label for _, _, label, _ in durations} == {"charge", "ship"}
    assert sum(value for key, value in durations.items() if key[2] == "charge" and key[3] != metrics.SUM) == 2


def test_a_renamed_type_keeps_its_sagas_letters_counts_actions_and_links(shop):
    shop.app.kafka.dead_letter(shop.record("pay", "blocked"))
    shop.play(done="pay paid shipped", closed="pay")
    shop.app.post("/sagas/order/closed/resolve", 200, reason="by hand")
    shop.change(RENAMED_TYPE)
    sagas = [("purchase", "blocked", "started"), ("purchase", "closed", "resolved"), ("purchase", "done", "completed")]
    assert listed(shop) == listed(shop, type="order") == sagas
    assert shop.app.get("/sagas/order/done")["type"] == "purchase"
    assert shop.app.get("/dead-letters")["items"][0]["saga"]["type"] == "purchase"
    assert_letter_groups_are_counted()
    assert metrics.read_counters([metrics.SAGAS])[metrics.SAGAS, "purchase", "started", ""] == 3
    assert {saga_type for saga_type, _ in counted(metrics.SAGAS_BY_STATE)} == {"purchase"}
    assert [entry.reason for entry in entries_of_saga(Saga.objects.get(external_id="closed"))] == ["by hand"]
    assert shop.change(RENAMED_TYPE) == []


def test_a_late_record_of_a_removed_saga_finds_it_under_the_types_former_name(shop):
    shop.play(done="pay paid shipped")
    shop.app.skip(31 * 86400)
    shop.app.skip(1)
    while apply_retention(30 * DAY):
        pass
    assert not Saga.objects.exists()
    shop.change(RENAMED_TYPE)
    shop.play(done="paid")
    assert listed(shop) == [("purchase", "done", "completed")]


def test_without_the_key_the_old_copies_are_not_stuck_and_adding_it_removes_them(shop):
    shop.play(open="pay", closed="pay")
    shop.app.post("/sagas/order/closed/resolve", 200, reason="by hand", outcome="completed")
    shop.change(NEW_TYPE)
    assert listed(shop, type="order", stuck="true") == []
    shop.change(RENAMED_TYPE)
    assert listed(shop) == [("purchase", "closed", "resolved"), ("purchase", "open", "started")]
    assert counted(metrics.SAGAS_BY_STATE) == {("purchase", "resolved"), ("purchase", "started")}
    assert shop.app.get("/sagas/purchase/closed")["resolved_as"] == "completed"


def test_a_type_that_is_followed_again_is_stuck_again(shop):
    shop.play(open="pay")
    shop.change(NEW_TYPE.replace("started: pay", "started: other"))
    shop.change(SHOP)
    assert listed(shop, stuck="true") == [("order", "open", "started")]


def test_a_send_that_is_queued_for_a_retired_type_is_cancelled_and_says_so(shop):
    shop.play(a="pay")
    shop.app.post("/resends", 202, type="order", id="a")
    shop.change(NEW_TYPE)
    [resend] = shop.app.get("/resends", type="order", id="a")["items"]
    assert (shop.app.kafka.sent, resend["outcome"]) == ([], "not_sent")
    assert "retired" in resend["problem"]


def test_the_former_name_is_taken_again_only_by_renaming_back(shop):
    shop.play(a="pay")
    shop.change(RENAMED_TYPE)
    with pytest.raises(InputError, match="was renamed to 'purchase'"):
        shop.change(SHOP)
    with pytest.raises(InputError, match=r"a name that .* also has"):
        shop.change(SHOP, RENAMED_TYPE)
    shop.change(SHOP.replace("saga: order", "saga: order\nrenamed_from: purchase"))
    assert listed(shop) == [("order", "a", "started")]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("name: pay", "name: pay, renamed_from: ship", "a name that step 'ship' has too"),
        ("saga: order", "saga: order\nrenamed_from: order", "its present one"),
        ("name: pay", "name: pay, since: soon", "ISO 8601"),
        ("name: pay", "name: pay, since: 2026-03-02, until: 2026-03-01", "would apply to no saga"),
    ],
)
def test_a_history_that_cannot_be_is_refused(old, new, complaint):
    with pytest.raises(InputError, match=complaint):
        catalog_of(SHOP.replace(old, new))
