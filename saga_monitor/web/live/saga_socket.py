"""The websocket `/ws/live`, which sends saga objects to scripts as the sagas change."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from saga_monitor.domain.spellings import spellings_of
from saga_monitor.live.changes import Changes, SagaChange
from saga_monitor.live.hub import hub
from saga_monitor.services.errors import STORE_UNAVAILABLE
from saga_monitor.web.live.access_checks import StoreUnavailableError, socket_actor
from saga_monitor.web.live.guarded_socket import GuardedSocket

# A client that falls this far behind is told to resync, so that its queue cannot fill the memory.
_MAX_QUEUED_SAGAS = 20_000
_MAX_QUEUED_BYTES = 32_000_000
# Queues share their sagas, but each client that does not read holds a copy or two of one frame.
_MAX_FRAME_BYTES = 32_000


class _Filter(NamedTuple):
    """The sagas that a client asked for. An empty set does not narrow them."""

    types: frozenset[str]
    ids: frozenset[str]


class _Frame(NamedTuple):
    """The sagas of one message, each as JSON. With none, it stands for `resync`."""

    sagas: list[bytes]
    size: int

    def text(self) -> str:
        return f'{{"sagas": [{b",".join(self.sagas).decode()}]}}' if self.sagas else '{"resync": true}'


_RESYNC = _Frame([], 0)


class _LatestFrames:
    """The frames of the latest changes. Sockets with the same filter share them, so they are built only once."""

    def __init__(self) -> None:
        self._sagas: list[SagaChange] = []
        self._by_filter: dict[_Filter, list[_Frame]] = {}

    def of(self, sagas: list[SagaChange], wanted: _Filter) -> list[_Frame]:
        if sagas is not self._sagas:
            self._sagas, self._by_filter = sagas, {}
        if wanted not in self._by_filter:
            self._by_filter[wanted] = _build_frames(_matching(sagas, wanted))
        return self._by_filter[wanted]


_latest_frames = _LatestFrames()


class LiveSocket(GuardedSocket):
    """Sends the sagas that change, narrowed by any `type` and `id` parameters, or `resync` where some were lost."""

    async def connect(self) -> None:
        try:
            actor = await socket_actor(self.scope)
        except StoreUnavailableError:
            await self._refuse_as_unavailable()
            return
        if actor is None:
            await self.close()
            return
        query = parse_qs(self.scope["query_string"].decode("latin-1"))
        ids = frozenset(spelling for saga_id in query.get("id", ()) for spelling in spellings_of(saga_id))
        self._filter = _Filter(frozenset(query.get("type", ())), ids)
        self._queue: deque[_Frame] = deque()
        """A `resync` keeps its place, so that no older saga follows the client's new read."""
        self._queued_sagas = 0
        self._queued_bytes = 0
        self._wake = asyncio.Event()
        self.start_pushing(self._push())

    async def _refuse_as_unavailable(self) -> None:
        """Answer the handshake with 503. A plain refusal is a 403, which a script would take for a bad token."""
        if "websocket.http.response" not in (self.scope.get("extensions") or {}):
            await self.close()
            return
        send: Any = self.base_send
        await send({"type": "websocket.http.response.start", "status": 503, "headers": []})
        await send({"type": "websocket.http.response.body", "body": STORE_UNAVAILABLE.encode()})

    def _enqueue(self, changes: Changes) -> None:
        """Queue the changes that this client asked for. The hub calls this, so it must never wait."""
        if self._queued_sagas > _MAX_QUEUED_SAGAS or self._queued_bytes > _MAX_QUEUED_BYTES:
            self._queue = deque([_RESYNC])
            self._queued_sagas = self._queued_bytes = 0
        for frame in _latest_frames.of(changes.sagas, self._filter):
            self._queue.append(frame)
            self._queued_sagas += len(frame.sagas)
            self._queued_bytes += frame.size
        ends_with_resync = self._queue and self._queue[-1] is _RESYNC
        if changes.resync and not ends_with_resync:
            self._queue.append(_RESYNC)
        if self._queue:
            self._wake.set()

    async def _push(self) -> None:
        """Accept the connection and send what is queued, until it closes. A slow client blocks this task alone."""
        with hub.listening(self._enqueue), suppress(OSError, RuntimeError):
            await self.accept()
            self.start_guard()
            while await self._wake.wait():
                self._wake.clear()
                while self._queue:
                    await self.send(self._dequeue().text())
                    # A send that need not wait lets nobody else run, so a long queue would hold up every other client.
                    await asyncio.sleep(0)

    def _dequeue(self) -> _Frame:
        """Take the next frame, joined with those after it that fit, so that a client that is behind catches up."""
        frame = self._queue.popleft()
        if frame is _RESYNC:
            return frame
        sagas, size = list(frame.sagas), frame.size
        while self._queue and self._queue[0] is not _RESYNC and size + self._queue[0].size <= _MAX_FRAME_BYTES:
            following = self._queue.popleft()
            sagas += following.sagas
            size += following.size
        self._queued_sagas -= len(sagas)
        self._queued_bytes -= size
        return _Frame(sagas, size)


def _matching(sagas: list[SagaChange], wanted: _Filter) -> list[SagaChange]:
    if wanted.types:
        sagas = [saga for saga in sagas if saga.type in wanted.types]
    if wanted.ids:
        sagas = [saga for saga in sagas if saga.id in wanted.ids]
    return sagas


def _build_frames(sagas: list[SagaChange]) -> list[_Frame]:
    """Fill one frame after another. A saga that is too large for any has one to itself."""
    frames = []
    filling: list[bytes] = []
    size = 0
    for saga in sagas:
        if filling and size + len(saga.json) > _MAX_FRAME_BYTES:
            frames.append(_Frame(filling, size))
            filling, size = [], 0
        filling.append(saga.json)
        size += len(saga.json)
    return [*frames, _Frame(filling, size)] if filling else frames


async def refuse_socket(scope: object, receive: object, send: Any) -> None:
    """Refuse a websocket whose path has no route."""
    await send({"type": "websocket.close"})
