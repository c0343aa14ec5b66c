"""Optional steps, branches and renamed ids."""

import pytest

from tests.support.builders import record, saga_of, sagas_of

CHECKOUT = """
version: 1
saga: checkout
id: id
steps:
  - {name: open, completed: opened}
  - {name: coupon, optional: true, started: redeem, completed: redeemed, compensated: returned}
  - one_of:
      - {name: card, started: charge, completed: charged, failed: declined, compensated: refunded}
      - steps:
          - {name: check, completed: checked}
          - {name: invoice, completed: invoiced, compensated: voided}
  - {name: ship, completed: shipped, failed: lost}
  - {name: thank, optional: true, started: thank, completed: thanked}
"""
RENAMED = """
version: 1
saga: order
id: [order, cart]
steps:
  - {name: fill, completed: filled}
  - {name: place, completed: {topic: placed, id: cart, alias: order}}
  - {name: ship, completed: shipped}
"""


@pytest.mark.parametrize(
    ("words", "state", "statuses"),
    [
        ("opened", "started", "completed pending pending pending pending pending pending"),
        ("opened charged shipped", "completed", "completed skipped completed skipped skipped completed pending"),
        ("opened checked", "pending", "completed skipped skipped completed pending pending pending"),
        ("opened charged shipped thank", "pending", "completed skipped completed skipped skipped completed executing"),
        ("opened charge declined", "failed", "completed skipped failed skipped skipped pending pending"),
        (
            "opened charge declined checked invoiced shipped",
            "completed",
            "completed skipped failed completed completed completed pending",
        ),
        (
            "opened checked invoiced lost voided",
            "failed",
            "completed skipped skipped completed compensated failed pending",
        ),
        (
            "opened redeemed charged lost refunded",
            "compensating",
            "completed completed compensated skipped skipped failed pending",
        ),
    ],
)
def test_a_step_that_was_not_taken_is_neither_awaited_nor_owed_nor_missed(words, state, statuses):
    saga = saga_of(words, CHECKOUT, second=3600)
    assert (saga["state"], " ".join(saga["steps"].values()), saga["findings"]) == (state, statuses, [])


def test_records_under_a_later_id_join_the_saga_once_a_record_holds_both():
    before = [record("filled", 0, cart="c1"), record("shipped", 2, order="o1")]
    assert [saga["id"] for saga in sagas_of(before, RENAMED)] == ["c1", "o1"]
    saga = saga_of([*before, record("placed", 1, cart="c1", order="o1")], RENAMED)
    assert (saga["id"], saga["state"]) == ("c1", "completed")


def test_ids_that_name_each_other_do_not_loop():
    records = [record("placed", 1, cart="x", order="y"), record("placed", 2, cart="y", order="x")]
    assert saga_of(records, RENAMED)["id"] == "x"
