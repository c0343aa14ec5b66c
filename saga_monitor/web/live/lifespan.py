"""Runs the background tasks that last as long as a web process does."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from channels.db import database_sync_to_async

from saga_monitor.live.hub import hub
from saga_monitor.live.publisher import publisher
from saga_monitor.live.stopping import stop_task
from saga_monitor.services.definitions import store_name


async def lifespan(
    scope: object, receive: Callable[[], Awaitable[Any]], send: Callable[[dict[str, str]], Awaitable[None]]
) -> None:
    """Start the hub and the publisher on ASGI's startup event, and stop them on its shutdown event."""
    await receive()  # lifespan.startup
    group = await database_sync_to_async(store_name)()
    tasks = [asyncio.create_task(hub.run(group)), asyncio.create_task(publisher.run(group))]
    await send({"type": "lifespan.startup.complete"})
    await receive()  # lifespan.shutdown
    await asyncio.gather(*map(stop_task, tasks))
    await send({"type": "lifespan.shutdown.complete"})
