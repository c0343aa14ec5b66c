"""The server's side of a websocket connection, which drops a client that does not read.

uvicorn closes such a connection when its ping goes unanswered. But closing waits until all that was written has been
read, so the connection and its buffers would stay for good.
"""

import asyncio
import contextlib
import logging
import socket
import struct
from collections.abc import Callable, Mapping
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame

log = logging.getLogger(__name__)

STALL_SECONDS = 20.0
"""A client is dropped when a message has waited this long for it to make room. A ping is given as long."""
# Linux would let each socket's buffer grow to 4 MB. It doubles this, which still carries 2 MB/s over a slow link.
_SEND_BUFFER_BYTES = 128 * 1024
# With this, closing resets the connection and frees the kernel's buffer.
_NO_LINGER = struct.pack("ii", 1, 0)
_EXTENSION = "saga_monitor.reading"


class SocketProtocol(WebSocketsSansIOProtocol):
    """Buffers at most one message for a client, and for at most `STALL_SECONDS`."""

    _stall_timer: asyncio.TimerHandle | None = None
    _has_answered = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.transport.set_write_buffer_limits(high=0)
        self._set_option(socket.SO_SNDBUF, _SEND_BUFFER_BYTES)

    def connection_lost(self, exc: Exception | None) -> None:
        self._end_stall()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stall_timer = self.loop.call_later(STALL_SECONDS, self._drop)

    def resume_writing(self) -> None:
        self._end_stall()
        super().resume_writing()

    def handle_pong(self, event: Frame) -> None:
        self._has_answered = True
        super().handle_pong(event)

    def keepalive_timeout(self) -> None:
        """Close the connection of a client that has not answered a ping, and do not wait for it to read that."""
        super().keepalive_timeout()
        if self.transport.get_write_buffer_size():
            self._drop()

    async def run_asgi(self) -> None:
        self.scope["extensions"][_EXTENSION] = {"watch": self._watch_reading}
        await super().run_asgi()

    def _watch_reading(self) -> Callable[[], bool]:
        """Ping the client. Until it answers, it may only be its kernel that takes what is sent."""
        if not self.transport.is_closing():
            self.conn.send_ping(b"")
            self.transport.write(b"".join(self.conn.data_to_send()))
        return lambda: self._has_answered and self._stall_timer is None

    def _end_stall(self) -> None:
        if self._stall_timer:
            self._stall_timer.cancel()
            self._stall_timer = None

    def _drop(self) -> None:
        log.info("A websocket was dropped, since its client does not read.")
        self._set_option(socket.SO_LINGER, _NO_LINGER)
        self.transport.abort()

    def _set_option(self, option: int, value: int | bytes) -> None:
        # The client may have gone already.
        with contextlib.suppress(OSError):
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, option, value)


def watch_reading(scope: Mapping[str, Any]) -> Callable[[], bool]:
    """Return a function that says whether an accepted socket's client is known to be reading.

    Under another server than `SocketProtocol`'s, every client is taken to be.
    """
    extension = (scope.get("extensions") or {}).get(_EXTENSION)
    is_reading: Callable[[], bool] = extension["watch"]() if extension else lambda: True
    return is_reading
