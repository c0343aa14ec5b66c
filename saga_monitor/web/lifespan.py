"""What runs for as long as a web process does."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from saga_monitor.live.announcer import announcer
from saga_monitor.live.hub import hub
from saga_monitor.live.stopping import stop_task


async def lifespan(
    scope: object, receive: Callable[[], Awaitable[Any]], send: Callable[[dict[str, str]], Awaitable[None]]
) -> None:
    await receive()
    tasks = [asyncio.create_task(hub.run()), asyncio.create_task(announcer.run())]
    await send({"type": "lifespan.startup.complete"})
    await receive()
    await asyncio.gather(*map(stop_task, tasks))
    await send({"type": "lifespan.shutdown.complete"})
