"""`/ws/live`: saga objects as they change."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qs

from saga_monitor.live.changes import Changes, SagaChange
from saga_monitor.live.hub import hub
from saga_monitor.web.auth.identity import socket_actor
from saga_monitor.web.live.guarded_socket import GuardedSocket

_RESYNC = '{"resync": true}'
_MOST_WAITING = 20_000
# Clients' libraries refuse a message over 1 MB by default.
_MOST_BYTES = 500_000


class _LastFrames:
    """Sockets with no filter all send the same text, which is put together once."""

    sagas: list[SagaChange] | None = None
    frames: list[str] = []


class LiveSocket(GuardedSocket):
    recheck_seconds = 10

    async def connect(self) -> None:
        if await socket_actor(self.scope) is None:
            await self.close()
            return
        query = parse_qs(self.scope["query_string"].decode("latin-1"))
        self._types, self._ids = set(query.get("type", ())), set(query.get("id", ()))
        self._waiting: deque[list[SagaChange]] = deque()
        """An empty list stands for `resync`. It keeps its place, so no older saga follows the client's new read."""
        self._count, self._wake = 0, asyncio.Event()
        self.start(self._push())

    def _hear(self, changes: Changes) -> None:
        sagas = changes.sagas
        if self._types or self._ids:
            types, ids = self._types, self._ids
            sagas = [saga for saga in sagas if (not types or saga.type in types) and (not ids or saga.id in ids)]
        if self._count > _MOST_WAITING:
            self._waiting, self._count = deque([[]]), 0
        if sagas:
            self._waiting.append(sagas)
            self._count += len(sagas)
        if changes.resync and (not self._waiting or self._waiting[-1]):
            self._waiting.append([])
        if self._waiting:
            self._wake.set()

    async def _push(self) -> None:
        """A slow client blocks this task alone."""
        with hub.listening(self._hear), suppress(OSError, RuntimeError):
            await self.accept()
            while await self._wake.wait():
                self._wake.clear()
                while self._waiting:
                    for frame in self._next_frames():
                        await self.send(frame)

    def _next_frames(self) -> list[str]:
        if not (sagas := self._waiting.popleft()):
            return [_RESYNC]
        self._count -= len(sagas)
        if _LastFrames.sagas is not sagas:
            _LastFrames.sagas, _LastFrames.frames = sagas, _frames(sagas)
        return _LastFrames.frames


def _frames(sagas: list[SagaChange]) -> list[str]:
    body = b",".join([saga.json for saga in sagas])
    if len(body) > _MOST_BYTES and len(sagas) > 1:
        return _frames(sagas[: len(sagas) // 2]) + _frames(sagas[len(sagas) // 2 :])
    return [f'{{"sagas": [{body.decode()}]}}']


async def refuse_socket(scope: object, receive: object, send: Any) -> None:
    await send({"type": "websocket.close"})
