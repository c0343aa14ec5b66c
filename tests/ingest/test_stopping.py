import asyncio
import contextlib

from saga_monitor.live.stopping import stop_task


def test_a_task_that_swallows_a_cancellation_is_stopped_all_the_same():
    async def stubborn():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    async def stop():
        task = asyncio.create_task(stubborn())
        await asyncio.sleep(0)
        await stop_task(task)
        return task

    assert asyncio.run(stop()).cancelled()
