"""What a bulk action says of the rate that it achieves."""

import pytest

from saga_monitor.services.bulk_actions import scheduler
from saga_monitor.services.definitions import active_definitions


@pytest.fixture
def running(app):
    """The address of a bulk retry that has been sending 4 a second for some seconds."""
    app.kafka.on_send = app.confirm_refund
    bulk = f"/bulk-retries/{app.post('/bulk-retries', 202, ids=app.failed_refunds(40), rate=4, canary=1)['id']}"
    assert pace(app, bulk) == (None, None)
    app.run_for(6)
    return bulk


def pace(app, bulk):
    found = app.get(bulk)
    return found["achieved_rate"], found["held_back_by"]


def test_it_gives_the_rate_that_it_achieves_and_none_while_paused(app, running):
    assert pace(app, running) == (pytest.approx(4, abs=0.4), None)
    app.post(f"{running}/pause", 200)
    assert pace(app, running) == (None, None)


@pytest.mark.parametrize(
    ("stopped", "cause"), [("ingesting", "its saga's topics are read"), ("dispatching", "monitor itself is the limit")]
)
def test_the_api_and_the_page_name_what_holds_it_back(app, running, stopped, cause):
    setattr(app, stopped, False)
    app.skip(5)
    rate, held_back_by = pace(app, running)
    assert 1 < rate < 3
    assert cause in held_back_by
    page = app.signed_in("viewer").get(running).content.decode()
    assert "of the 4 asked for" in page
    assert cause.split()[-2] in page.partition('id="pace"')[2].partition("</p>")[0]
    app.skip(10)
    assert pace(app, running)[0] == 0


def test_a_round_that_leaves_due_slots_unfilled_is_followed_by_the_next_at_once(app, monkeypatch):
    monkeypatch.setattr(scheduler, "_MAX_QUEUED_AT_ONCE", 2)
    app.post("/bulk-retries", 202, ids=app.failed_refunds(5), rate=1000, canary=0)
    assert [scheduler.advance_bulks(active_definitions()) for _ in range(4)] == [True, True, False, False]
