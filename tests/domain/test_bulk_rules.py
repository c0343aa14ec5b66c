"""Long bulk retries, simulated on the rule that halts them for failed steps."""

import random
from functools import cache

import pytest

from saga_monitor.domain.bulk_rules import too_many_failed, too_many_steps_failed, with_outcome


def letters_until_halt(declines, usual_share):
    """Count the letters that are answered before the rule halts the bulk retry. None if it never does."""
    recent = ""
    for count, is_declined in enumerate(declines, 1):
        recent = with_outcome(recent, failed=is_declined, step_failed=is_declined)
        assert not too_many_failed(recent)
        if halts(recent.count("f"), len(recent), usual_share):
            return count
    return None


@cache
def halts(failures, total, usual_share):
    """Ask the rule, which does not heed the order of the outcomes."""
    return too_many_steps_failed("f" * failures + "." * (total - failures), usual_share)


def declines(chance, share, count):
    return [chance.random() < share for _ in range(count)]


@pytest.mark.parametrize("share", [0.01, 0.05, 0.15, 0.3, 0.5])
def test_a_steps_usual_declines_hardly_ever_halt_a_long_bulk(share):
    chance = random.Random(1)
    halted = [letters_until_halt(declines(chance, share, 2000), share) for _ in range(40)]
    assert len(halted) - halted.count(None) <= 1


@pytest.mark.parametrize(("share", "most_lost"), [(0, 13), (0.05, 13), (0.3, 30), (0.5, 40), (0.95, 40)])
def test_an_outage_after_a_good_start_halts_it_soon(share, most_lost):
    good_start = [False] * 500
    assert letters_until_halt(good_start + [True] * 100, share) - len(good_start) <= most_lost


@pytest.mark.parametrize(("share", "letters"), [(0, 5), (0.3, 8), (0.95, 14)])
def test_an_outage_from_the_start_halts_it_within_a_few_letters(share, letters):
    assert letters_until_halt([True] * 100, share) == letters


@pytest.mark.slow
def test_declines_well_above_the_usual_share_halt_it():
    chance = random.Random(1)
    assert all(letters_until_halt(declines(chance, 0.5, 100), 0.05) for _ in range(40))
