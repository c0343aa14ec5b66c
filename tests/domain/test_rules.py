"""The rules from signals to state. `tests/cases/rule-edges` has their edges in time."""

import pytest

from tests.support.builders import ORDER, letter, record, saga_of, sagas_of, story

WITH_END_EVENTS = ORDER + "completed: done\nfailed: aborted\n"
TRIP = """
version: 1
saga: trip
id: id
timeout: 1h
steps:
  - {name: ask, completed: asked}
  - parallel:
      - {name: hotel, timeout: 10s, completed: hotel, failed: no-hotel, compensated: hotel-off}
      - {name: car, timeout: 1m, completed: car, failed: no-car, compensated: car-off}
  - {name: pay, completed: paid}
"""
NAMELESS = """
version: 1
saga: blind
id: id
steps:
  - {name: one, started: do1, completed: ok, failed: error, compensating: undo1, compensated: undone}
  - {name: two, started: do2, completed: ok, failed: error, compensating: undo2, compensated: undone}
  - {name: three, started: do3, completed: ok, failed: error}
"""


def statuses(saga):
    return " ".join(saga["steps"].values())


def test_a_saga_exists_only_from_its_first_signal():
    assert sagas_of(story("audit refund!")) == []


def test_a_later_step_implies_that_those_before_it_completed():
    assert statuses(saga_of("mail")) == "completed completed executing pending"


def test_a_compensation_implies_earlier_steps_only_where_no_failure_was_seen():
    assert statuses(saga_of("refund")) == "completed compensating pending pending"
    assert statuses(saga_of("unavailable refund")) == "failed compensating pending pending"


def test_a_saga_is_not_completed_until_its_declared_word_is_seen():
    assert saga_of("shipped", WITH_END_EVENTS)["state"] == "pending"
    assert statuses(saga_of("done", WITH_END_EVENTS)) == "completed completed completed completed"


def test_saying_failed_does_not_end_a_saga_that_owes_a_refund():
    assert saga_of("charged aborted released", WITH_END_EVENTS)["state"] == "compensating"
    assert saga_of("charged aborted refunded released", WITH_END_EVENTS)["state"] == "failed"
    assert saga_of("charged refunded released", WITH_END_EVENTS)["state"] == "compensating"


def test_a_start_at_the_very_time_of_a_failure_does_not_overcome_it():
    assert saga_of([record("unavailable", 1), record("reserve", 1)])["state"] == "failed"
    assert saga_of([record("unavailable", 1), record("reserve", 1.001)])["state"] == "started"


def test_parallel_steps_imply_nothing_about_each_other():
    assert statuses(saga_of("car", TRIP)) == "completed pending completed pending"


def test_a_rollback_waits_for_a_parallel_step_that_may_yet_succeed():
    assert saga_of("no-car", TRIP)["state"] == "compensating"
    assert saga_of("no-car hotel", TRIP)["findings"] == []
    assert saga_of("no-car hotel hotel-off", TRIP)["state"] == "failed"


def test_a_parallel_group_has_the_shortest_timeout_of_its_unfinished_steps():
    assert saga_of("asked car", TRIP, second=12)["stuck"]
    assert not saga_of("asked hotel", TRIP, second=12)["stuck"]


def test_a_nameless_reply_goes_to_the_step_that_was_started_last():
    assert statuses(saga_of("do1 ok do2 error", NAMELESS)) == "completed failed pending"
    assert sagas_of(story("ok"), NAMELESS) == []


def test_of_two_nameless_answers_the_later_stands():
    assert statuses(saga_of("do1 ok error", NAMELESS)) == "failed pending pending"
    assert statuses(saga_of("do1 error ok", NAMELESS)) == "completed pending pending"


def test_a_nameless_reply_to_a_compensation_goes_to_the_step_that_was_asked_last():
    saga = saga_of("do1 ok do2 ok do3 error undo2 undone undo1", NAMELESS)
    assert statuses(saga) == "compensating compensated failed"


def test_one_record_may_start_several_steps():
    both = TRIP.replace("completed: hotel,", "started: asked, completed: hotel,")
    both = both.replace("completed: car,", "started: asked, completed: car,")
    assert statuses(saga_of("asked", both)) == "completed executing executing pending"


@pytest.mark.parametrize(
    ("records", "findings"),
    [
        ([record("charged", 0, payment=1), record("charged", 1, payment="1")], []),
        ([record("charged", 0, payment=1), record("charged", 1)], []),
        ([record("charged", 0, payment=1), record("charged", 1, payment=2)], ["duplicate_step"]),
        (story("done refund"), ["conflicting_outcome"]),
        (story("declined charge charged lost"), []),
        (story("charge release charged"), ["late_success"]),
        (story("bounced released refunded"), ["compensation_out_of_order"]),
    ],
)
def test_findings(records, findings):
    assert saga_of(records, WITH_END_EVENTS)["findings"] == findings


def test_the_same_original_dead_lettered_again_is_one_letter_however_it_is_spelt():
    again = record("dead", 3, raw=b'{"topic": "refund", "value": "{\\"n\\": 1.50, \\"id\\": \\"a\\"}"}')
    assert saga_of([record("refund", 1), letter("refund", 2, n=1.5), again])["dead_letters"] == 1
    assert saga_of([record("refund", 1), letter("refund", 2, n=1), letter("refund", 3, n=2)])["dead_letters"] == 2


def test_a_recovered_letter_opens_again_with_another_attempt():
    assert saga_of("refund refund! refunded")["dead_letters"] == 0
    assert saga_of("refund refund! refunded refund!")["dead_letters"] == 1


def test_an_inline_letter_finds_its_step_through_the_sagas_own_record():
    inline = record("dead-inline", 3, n=7, error="boom")
    assert saga_of([record("refund", 1, n=7), inline, record("refunded", 4)])["dead_letters"] == 0
    assert saga_of([record("refund", 1, n=8), inline, record("refunded", 4)])["dead_letters"] == 1


def test_an_inline_letter_on_a_shared_topic_goes_only_to_the_saga_that_has_its_original():
    other = TRIP + "dead_letters: [{topic: dead-inline, format: inline, added: [error]}]"
    records = [record("asked", 0), record("refund", 1, n=7), record("dead-inline", 2, n=7, error="boom")]
    assert {saga["type"]: saga["dead_letters"] for saga in sagas_of(records, ORDER, other)} == {"order": 1, "trip": 0}
