import asyncio
import time
import uuid
from contextlib import ExitStack

import pytest

from saga_monitor.domain.roles import Role
from saga_monitor.live.changes import Changes, Envelope, SagaChange
from saga_monitor.live.hub import hub
from saga_monitor.web.live.feeds import Feed, Lane
from saga_monitor.web.live.page import PageRequest
from saga_monitor.web.views.sagas import saga_page

pytestmark = pytest.mark.django_db


def publish(**changes):
    hub.receive(Envelope(uuid.uuid4().hex, 1, Changes(**changes), last=True))


def counting_feed(renders, concerned=lambda changes: "mine" in changes.subjects, **options):
    def render():
        renders.append(None)
        return {"moving": str(len(renders)), "still": "the same"}

    return Feed(render, concerned, **{"refresh": 3600, **options})


async def next_render(viewer):
    await asyncio.wait_for(viewer.wait(), 60)
    viewer.clear()


def test_a_hundred_viewers_and_a_flood_of_changes_share_one_render():
    async def scenario():
        lane, renders, viewers = Lane(share=1, burst=60, pause=0), [], [asyncio.Event() for _ in range(100)]
        with ExitStack() as stack:
            (feed,) = {stack.enter_context(lane.watching("page", counting_feed(renders), each)) for each in viewers}
            await next_render(viewers[0])
            still = feed.regions["still"]
            for _ in range(1000):
                publish(subjects={"mine"})
            # The other viewers never take their turn, and hold up nobody.
            await next_render(viewers[0])
            assert (len(renders), bytes(feed.regions["moving"])) == (2, b'"2"')
            assert feed.regions["still"] is still

            publish(subjects={"another's"})
            assert not feed.dirty
            publish(resync=True)
            await next_render(viewers[0])
            assert len(renders) == 3

    asyncio.run(scenario())


def test_a_page_is_refreshed_with_no_hint_and_outlives_a_failed_render():
    async def scenario():
        store, viewer = {}, asyncio.Event()
        flaky = Feed(lambda: {"sum": store["sum"]}, lambda _: False, refresh=0.01)
        with Lane(share=1, burst=60, pause=0).watching("page", flaky, viewer) as feed:
            await next_render(viewer)
            assert "keeps trying" in feed.trouble
            store["sum"] = "1"
            while feed.trouble:
                await next_render(viewer)
            assert bytes(feed.regions["sum"]) == b'"1"'

    asyncio.run(scenario())


def test_rendering_keeps_to_its_share_and_serves_every_page_in_turn():
    cost, share, rendered = 0.01, 0.2, []

    def costly(name):
        until = time.thread_time() + cost
        while time.thread_time() < until:
            pass
        rendered.append(name)
        return {}

    async def scenario():
        lane, viewer = Lane(share, burst=0, pause=0), asyncio.Event()
        with ExitStack() as stack:
            for name in "abc":
                stack.enter_context(lane.watching(name, Feed(lambda name=name: costly(name), bool), viewer))
            while len(rendered) < 9:
                await next_render(viewer)
                publish(subjects={"anything"})

    began = time.monotonic()
    asyncio.run(scenario())
    assert time.monotonic() - began >= 8 * cost / share
    assert rendered[:9] == list("abc" * 3)


def test_a_change_goes_before_pages_that_only_want_refreshing():
    async def scenario():
        lane, order, viewer = Lane(share=1, burst=60, pause=0), [], asyncio.Event()
        with ExitStack() as stack:
            feeds = [
                stack.enter_context(
                    lane.watching(n, Feed(lambda n=n: order.append(n) or {}, lambda _, n=n: n == 2, 600), viewer)
                )
                for n in range(3)
            ]
            while not all(feed.rendered_at > 0 for feed in feeds):
                await next_render(viewer)
            feeds[0].rendered_at -= 700
            feeds[1].rendered_at -= 700
            publish(subjects={"anything"})
            while len(order) < 6:
                await next_render(viewer)
        assert order[3:] == [2, 0, 1]

    asyncio.run(scenario())


def test_pages_that_nobody_reads_do_not_go_before_one_that_is_read():
    async def scenario():
        lane, order, viewer = Lane(share=1, burst=60, pause=0), [], asyncio.Event()
        with ExitStack() as stack:
            for n in range(500):
                feed = Feed(lambda n=n: order.append(n) or {}, bool)
                stack.enter_context(lane.watching(n, feed, viewer, is_reading=lambda n=n: n == 499))
            while len(order) < 3:
                await next_render(viewer)
        assert order[:3] == [499, 0, 1]

    asyncio.run(scenario())


def test_viewers_that_are_held_up_cost_their_lane_nothing(monkeypatch):
    monkeypatch.setattr("saga_monitor.web.live.feeds._SECONDS_PER_MESSAGE", 3600)

    async def scenario():
        lane, renders, held_up = Lane(share=1, burst=60, pause=0), [], [asyncio.Event() for _ in range(500)]
        with ExitStack() as stack:
            for each in held_up:
                each.set()
                stack.enter_context(lane.watching("crowded", counting_feed(renders), each))
            viewer = asyncio.Event()
            stack.enter_context(lane.watching("other", Feed(dict, bool), viewer))
            await next_render(viewer)
        assert len(renders) == 1

    asyncio.run(scenario())


def test_the_page_of_a_saga_heeds_only_that_saga():
    concerned = saga_page.saga.live_page.concern(
        PageRequest("/sagas/shop/-", "id=..", Role.VIEWER), saga_type="shop", saga_id="-"
    )
    keys = [("shop", ".."), ("shop", "-"), ("other", "..")]
    assert [concerned(Changes([SagaChange(*key, 1, b"")])) for key in keys] == [True, False, False]
