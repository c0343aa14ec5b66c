"""The base of the websockets, which push only for as long as their token or session is valid."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress

from channels.generic.websocket import AsyncWebsocketConsumer
from django.db import Error as DatabaseError

from saga_monitor.domain.roles import Role
from saga_monitor.web.auth.identity import socket_actor

SIGNED_OUT = 4401
"""The code with which a socket is closed when its token or session has ended."""


class GuardedSocket(AsyncWebsocketConsumer):
    """Runs a subclass's pushing task, and checks the client's access again every `recheck_seconds`."""

    # The hub listens to the channel layer for all sockets, so none needs a channel of its own.
    channel_layer_alias = "none"
    recheck_seconds: float
    _tasks: tuple[asyncio.Task[None], ...] = ()

    def start(self, push: Coroutine[None, None, None], role: Role | None = None) -> None:
        """Run `push` until the client disconnects or loses its access.

        With a `role`, a change of the client's role closes the socket too, so that the client connects again.
        """
        push_task = asyncio.create_task(push)
        self._tasks = (push_task, asyncio.create_task(self._watch_access(push_task, role)))

    async def disconnect(self, code: int) -> None:
        for task in self._tasks:
            task.cancel()

    async def _watch_access(self, push_task: asyncio.Task[None], role: Role | None) -> None:
        while True:
            await asyncio.sleep(self.recheck_seconds)
            # While the store is unavailable, nobody is signed out.
            with suppress(DatabaseError):
                actor = await socket_actor(self.scope)
                if actor is None or (role is not None and actor.role != role):
                    push_task.cancel()
                    await self.close(SIGNED_OUT if actor is None else None)
                    return
