"""Gathers this process's changes from any thread, and sends them to the channel layer a few at a time."""

import asyncio
import contextlib
import logging
import threading
import uuid
from collections.abc import Iterable

import msgspec
from channels import DEFAULT_CHANNEL_LAYER
from channels.layers import channel_layers

from saga_monitor.live.changes import HEARTBEAT_SECONDS, Changes, Envelope, SagaChange, Subject

log = logging.getLogger(__name__)

# Changes gather for at least this long between messages, so that a busy process sends few of them.
_PAUSE_SECONDS = 0.02
_SEND_TIMEOUT_SECONDS = 3.0
# Past this many unsent changes, one `resync` replaces them all, which bounds the memory.
_MAX_PENDING = 20_000


class ChangePublisher:
    """Sends this process's changes as numbered messages. Any thread may `publish`, and one task must `run`."""

    def __init__(self) -> None:
        self._sender_id = uuid.uuid4().hex
        self._sequence = 0
        self._failing = False
        self._lock = threading.Lock()
        self._pending = Changes()
        self._running: tuple[asyncio.AbstractEventLoop, asyncio.Event] | None = None

    def publish(
        self, sagas: Iterable[SagaChange] = (), subjects: Iterable[Subject] = (), *, resync: bool = False
    ) -> None:
        """Queue committed changes for sending. It never waits, and does nothing in a process that does not `run`."""
        running = self._running
        if running is None:
            return
        with self._lock:
            self._pending.sagas += sagas
            self._pending.subjects.update(subjects)
            if resync or len(self._pending.sagas) > _MAX_PENDING:
                self._pending = Changes(resync=True)
        loop, wake = running
        if not wake.is_set():
            # The event loop may have closed meanwhile.
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(wake.set)

    async def run(self, group: str) -> None:
        """Send the queued changes, or a heartbeat, to the group until cancelled.

        The in-memory layer is not safe across threads, so only this task touches it.
        """
        wake = asyncio.Event()
        self._running = asyncio.get_running_loop(), wake
        try:
            while True:
                await self._send(group)
                await asyncio.sleep(_PAUSE_SECONDS)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(HEARTBEAT_SECONDS):
                        await wake.wait()
                wake.clear()
        finally:
            self._running = None
            await self._send(group, last=True)

    async def _send(self, group: str, *, last: bool = False) -> None:
        """Send all that is queued as one message. If that fails, the changes are dropped."""
        with self._lock:
            changes, self._pending = self._pending, Changes()
        self._sequence += 1
        body = msgspec.msgpack.encode(Envelope(self._sender_id, self._sequence, changes, last))
        try:
            async with asyncio.timeout(_SEND_TIMEOUT_SECONDS):
                await channel_layers[DEFAULT_CHANNEL_LAYER].group_send(group, {"type": "changes", "body": body})
        except Exception as error:
            # The gap in the sequence makes every listener catch up from the store.
            if not self._failing:
                log.warning("Live updates are not being sent: %s", str(error) or type(error).__name__)
            self._failing = True
        else:
            self._failing = False


publisher = ChangePublisher()
