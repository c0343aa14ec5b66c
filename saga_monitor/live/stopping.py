"""Ends a task that uses the channel layer."""

import asyncio

_CANCEL_AGAIN_SECONDS = 0.5


async def stop_task(task: asyncio.Task[None]) -> None:
    """Cancel a task until it has ended. Redis's client may swallow a cancellation that comes during a request."""
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_CANCEL_AGAIN_SECONDS)
