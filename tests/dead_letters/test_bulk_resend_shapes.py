"""Which records a bulk re-send chooses among parallel steps, items, compensations and runs, and across changes."""

import pytest

from tests.dead_letters.lost_commands import PAST_TIMEOUT, finish, preview, sent, start, start_paused
from tests.definitions.shop import SHOP, Shop

pytestmark = pytest.mark.slow

ALL_STUCK = {"stuck": True}
HEAD = "version: 1\nsaga: order\nid: id\ntimeout: 5s\ndead_letters: {topic: dead, format: spring}\nsteps:\n"
PLACE = "  - {name: place, completed: placed}\n"
PARALLEL = f"""{HEAD}{PLACE}  - parallel:
      - {{name: pay, started: pay, completed: paid}}
      - {{name: hold, started: hold, completed: held}}
"""
CHOREOGRAPHED = PARALLEL.replace("started: pay, ", "").replace("started: hold, ", "")
ITEMS = f"{HEAD}{PLACE}  - {{name: hold, each: sku, started: hold, completed: held}}\n"
ROLLBACK = f"""{HEAD}  - {{name: hold, completed: held, compensating: free, compensated: freed}}
  - {{name: pay, completed: paid, compensating: refund, compensated: refunded}}
  - {{name: ship, started: ship, completed: shipped, failed: lost}}
"""
ANSWERS = {"pay": "paid", "hold": "held", "refund": "refunded", "free": "freed"}


def play(app, definition, records):
    """Install a definition, produce a record for each `topic` or `topic:item`, and let the saga become stuck."""
    app.install(text=definition)
    for word in records.split():
        topic, _, item = word.partition(":")
        app.kafka.produce(topic, {"id": "a"} | ({"sku": item} if item else {}))
    app.skip(1)
    app.skip(PAST_TIMEOUT)
    answer_commands(app)


def answer_commands(app):
    app.kafka.on_send = lambda record: (
        record.topic in ANSWERS and app.kafka.produce(ANSWERS[record.topic], record.value)
    )


@pytest.mark.parametrize(
    ("definition", "records", "expected"),
    [
        pytest.param(PARALLEL, "placed pay hold", ["pay", "hold"], id="two parallel commands"),
        pytest.param(PARALLEL, "placed pay hold paid", ["hold"], id="one of them answered"),
        pytest.param(PARALLEL, "placed pay", ["pay"], id="no event beside a command"),
        pytest.param(ITEMS, "placed hold:x hold:y hold:z held:y", ["hold:x", "hold:z"], id="the unanswered items"),
        pytest.param(ROLLBACK, "held paid ship lost refund", ["refund"], id="only the compensation that was asked for"),
        pytest.param(ROLLBACK, "held paid ship lost refund free", ["refund", "free"], id="two compensations"),
    ],
)
def test_each_unanswered_command_goes_once_though_the_canary_makes_progress(bare_app, definition, records, expected):
    play(bare_app, definition, records)
    plan = preview(bare_app)
    assert (plan["count"], plan["to_send"]) == (1, len(expected))
    assert finish(bare_app, start(bare_app, canary=1)) == ("done", {"recovered": len(expected)})
    assert sent(bare_app) == expected


@pytest.mark.parametrize(
    ("definition", "records", "event"),
    [(CHOREOGRAPHED, "placed", "placed"), (ROLLBACK, "held paid ship lost", "lost")],
    ids=["two parallel steps", "two compensations"],
)
def test_an_event_that_sets_off_several_steps_goes_once(bare_app, definition, records, event):
    play(bare_app, definition, records)
    plan = preview(bare_app)
    assert (plan["destinations"], [each["topic"] for each in plan["subscribers"]]) == ({event: 1}, [event])


@pytest.mark.parametrize(
    ("definition", "records", "reason"),
    [
        pytest.param(CHOREOGRAPHED, "placed paid", "shared_event", id="an event would charge again"),
        pytest.param(PARALLEL, "placed pay paid", "shared_event", id="an event would bring a second command"),
        pytest.param(
            PARALLEL.replace("name: hold,", "name: hold, timeout: 1h,"), "placed pay hold", "unsafe", id="a slower step"
        ),
        pytest.param(HEAD + PLACE + "completed: done\n", "placed", "no_record", id="no step is awaited"),
    ],
)
def test_a_saga_is_skipped_whole(bare_app, definition, records, reason):
    play(bare_app, definition, records)
    assert finish(bare_app, start(bare_app)) == ("done", {reason: 1})
    assert sent(bare_app) == []


def test_a_single_resend_for_a_slower_parallel_step_takes_force(bare_app):
    play(bare_app, PARALLEL.replace("name: hold,", "name: hold, timeout: 1h,"), "placed pay hold")
    assert bare_app.post("/resends", 409, type="order", id="a", step="hold")["risks"] == ["not_timed_out"]
    bare_app.post("/resends", 202, type="order", id="a", step="pay")


def test_a_queued_event_is_called_off_once_its_command_has_come(bare_app):
    play(bare_app, PARALLEL, "placed")
    bare_app.post("/resends", 202, type="order", id="a")
    bare_app.kafka.produce("pay", {"id": "a"})
    bare_app.run_for(1)
    assert sent(bare_app) == []


def test_an_item_is_not_sent_once_the_service_has_come_alive_by_itself(bare_app):
    play(bare_app, ITEMS, "placed hold:x hold:y")
    path = start(bare_app)
    bare_app.kafka.produce("held", {"id": "a", "sku": "x"})
    assert finish(bare_app, path) == ("done", {"moved_on": 1, "not_stuck": 1})
    assert sent(bare_app) == []


def test_a_record_that_two_sagas_share_goes_once(bare_app):
    shop = Shop(bare_app)
    shop.change(SHOP, SHOP.replace("saga: order", "saga: twin"))
    shop.play(a="pay")
    answer_commands(bare_app)
    assert finish(bare_app, start(bare_app, ALL_STUCK)) == ("done", {"recovered": 1, "same_record": 1})


def test_of_an_ids_runs_only_the_latest_is_sent_for(bare_app):
    play(bare_app, PARALLEL + "reused_ids: true\n", "placed pay")
    path = start_paused(bare_app)
    play(bare_app, PARALLEL + "reused_ids: true\n", "placed hold")
    bare_app.post(f"{path}/resume", 200)
    assert finish(bare_app, path) == ("done", {"unsafe": 1})
    path = start(bare_app)
    assert finish(bare_app, path) == ("done", {"recovered": 1, "unsafe": 1})
    assert [(each["run"], each["step"]) for each in bare_app.get(f"{path}/sagas")["items"]] == [(2, "hold"), (1, None)]


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        pytest.param(SHOP.replace("name: pay", "name: charge, renamed_from: pay"), "recovered", id="a renamed step"),
        pytest.param(SHOP.replace("saga: order", "saga: sale\nrenamed_from: order"), "recovered", id="a renamed type"),
        pytest.param(SHOP.replace("id: id", "id: other_id"), "recovered", id="another id"),
        pytest.param(SHOP.replace("name: pay", "name: charge"), "moved_on", id="a step that is gone"),
        pytest.param(SHOP.replace("saga: order", "saga: sale"), "not_followed", id="a retired type"),
    ],
)
def test_an_item_follows_its_record_through_a_change_of_definition(bare_app, text, outcome):
    shop = Shop(bare_app)
    shop.play(a="pay")
    answer_commands(bare_app)
    path = start_paused(bare_app)
    shop.change(text)
    bare_app.post(f"{path}/resume", 200)
    assert finish(bare_app, path) == ("done", {outcome: 1})
    assert sent(bare_app) == (["pay"] if outcome == "recovered" else [])


def test_two_sagas_that_a_rebuild_merges_get_one_command_once_it_has_ended(bare_app):
    shop = Shop(bare_app)
    for saga_id in "ab":
        bare_app.kafka.produce("pay", {"id": saga_id, "other_id": "one"})
    shop.settle()
    answer_commands(bare_app)
    path = start(bare_app, canary=0)
    shop.change(SHOP.replace("id: id", "id: other_id"), rebuild=False)
    bare_app.run_for(1)
    assert "rebuilt" in bare_app.get(path)["note"]
    shop.rebuild(settle=False)
    assert finish(bare_app, path) == ("done", {"recovered": 1, "moved_on": 1})
    assert sent(bare_app) == ["pay"]


def test_it_ends_though_its_type_is_retired_while_a_record_is_unanswered(bare_app):
    shop = Shop(bare_app)
    shop.play(a="pay")
    path = start(bare_app, canary=0)
    bare_app.run_for(2)
    shop.change(SHOP.replace("saga: order", "saga: sale"))
    assert finish(bare_app, path) == ("done", {"unconfirmed": 1})
