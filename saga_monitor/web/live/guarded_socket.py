"""A socket that pushes for as long as its token or session holds."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress

from channels.generic.websocket import AsyncWebsocketConsumer
from django.db import Error as DatabaseError

from saga_monitor.web.auth.identity import SIGNED_OUT, socket_actor


class GuardedSocket(AsyncWebsocketConsumer):
    # The hub hears the channel layer for all sockets, so none needs a channel of its own.
    channel_layer_alias = "none"
    recheck_seconds: float
    _tasks: tuple[asyncio.Task[None], ...] = ()

    def start(self, push: Coroutine[None, None, None], role: str | None = None) -> None:
        """With a `role`, a change of it closes the socket too, so that the client connects again."""
        self._tasks = asyncio.create_task(push), asyncio.create_task(self._watch_access(role))

    async def disconnect(self, code: int) -> None:
        for task in self._tasks:
            task.cancel()

    async def _watch_access(self, role: str | None) -> None:
        while True:
            await asyncio.sleep(self.recheck_seconds)
            with suppress(DatabaseError):
                actor = await socket_actor(self.scope)
                if actor is None or role not in (None, actor.role):
                    self._tasks[0].cancel()
                    await self.close(SIGNED_OUT if actor is None else None)
                    return
