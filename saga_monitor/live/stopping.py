"""Ends a task that uses the channel layer."""

import asyncio

_PATIENCE_SECONDS = 0.5


async def stop_task(task: asyncio.Task[None]) -> None:
    """Redis's client may swallow a cancellation that comes in mid-request, so it is repeated."""
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_PATIENCE_SECONDS)
