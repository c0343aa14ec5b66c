"""The send guards under a seeded mix of operators, faults and delays. `send_model.py` has the model and its rules.

SEND_MODEL_SEEDS runs other seeds, a few seconds each:

    SEND_MODEL_SEEDS=100-400 .venv/bin/pytest tests/dead_letters/test_send_model.py -k any_path
"""

import os
from collections import Counter

import pytest
from django.db import transaction

from saga_monitor.domain import retry_policy
from saga_monitor.domain.retry_policy import Assessment, Risk
from saga_monitor.services.outbox import dispatch
from tests.dead_letters.send_model import Harm, SendModel
from tests.support.app import START, InProcessApp

QUICK_SEEDS = (1,)
SLOW_SEEDS = range(2, 13)
GUARDS = (Risk.NOT_CONSUMED, Risk.ANSWERED, Risk.DONE_BY_HAND)


@pytest.fixture
def play(db, fake_clock):
    """A function that plays one seed on an empty store, and returns its `SendModel`."""

    def play_seed(seed, **options):
        fake_clock.now = START
        with transaction.atomic():
            model = SendModel(InProcessApp(fake_clock), seed)
            model.run(**options)
            transaction.set_rollback(True)
        return model

    return play_seed


def slow_seeds():
    first, _, last = os.environ.get("SEND_MODEL_SEEDS", "").partition("-")
    return range(int(first), int(last or first) + 1) if first else SLOW_SEEDS


def play_harmlessly(play, seeds):
    """Play the seeds, and return all that they reached."""
    reached = Counter()
    for seed in seeds:
        model = play(seed)
        assert not model.harms, model.report()
        reached += model.reached
    return reached


def test_nothing_unsafe_is_sent_without_force(play):
    reached = play_harmlessly(play, QUICK_SEEDS)
    assert {*(f"refused for {risk} alone" for risk in GUARDS), "sent"} <= set(reached)


@pytest.mark.slow
def test_nothing_unsafe_is_sent_by_any_path(play):
    reached = play_harmlessly(play, slow_seeds())
    actions = ("retry", "resend", "edit", "bulk", "pause", "resume", "cancel", "resolve", "resolve_saga", "reopen")
    expected = {
        *(f"did {action}" for action in (*actions, "resolve_many", "reopen_saga")),
        *(f"sent by {path}" for path in ("retry", "resend", "edit", "bulk or policy", "bulk resend")),
        *(f"refused for {risk} alone" for risk in GUARDS),
        # A resolution seldom falls between a request and its send. `test_retry_policy.py` plays that on every path.
        *(f"called off as {harm}" for harm in Harm if harm != Harm.RESOLVED),
        *("forced", "late dead letter", "repeated command", "declined", "lost reply"),
    }
    assert expected - set(reached) == set()


def first_harm(play, harms):
    """Return the first seed's harm that is one of these, or None."""
    for seed in (*QUICK_SEEDS, *SLOW_SEEDS):
        if found := set(play(seed, until=harms).harms) & harms:
            return found.pop()
    return None


@pytest.mark.parametrize(
    ("risk", "harm"),
    [
        (Risk.NOT_CONSUMED, Harm.UNREAD),
        pytest.param(Risk.ANSWERED, Harm.ANSWERED, marks=pytest.mark.slow),
        (Risk.DONE_BY_HAND, Harm.RESOLVED),
    ],
)
def test_the_model_finds_harm_once_a_guard_is_taken_out(play, monkeypatch, risk, harm):
    monkeypatch.setitem(retry_policy._RISK_RULES, risk, lambda facts: False)
    assert first_harm(play, {harm}) == harm


@pytest.mark.slow
def test_the_model_finds_harm_once_the_check_at_send_time_is_taken_out(play, monkeypatch):
    monkeypatch.setattr(dispatch, "_assess", lambda *arguments: Assessment((), ()))
    assert first_harm(play, set(Harm)) is not None
