"""Hears the channel layer once for the whole web process, and passes the changes on to its sockets."""

import asyncio
import contextlib
import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator

import msgspec
from channels import DEFAULT_CHANNEL_LAYER
from channels.layers import channel_layers

from saga_monitor.live.changes import HEARTBEAT_SECONDS, Changes, Envelope, SagaChange

log = logging.getLogger(__name__)
# It would log a traceback for each second that Redis is away. `Hub.run` says so once.
logging.getLogger("channels_redis.pubsub").setLevel(logging.CRITICAL)

Listener = Callable[[Changes], None]

_SILENCE_SECONDS = 3 * HEARTBEAT_SECONDS
_REJOIN_SECONDS = 3600
_VERSIONS_KEPT = 20_000
_envelopes = msgspec.msgpack.Decoder(Envelope)


class Hub:
    def __init__(self) -> None:
        self._listeners: set[Listener] = set()
        self._senders: dict[str, tuple[int, float]] = {}
        self._versions: OrderedDict[tuple[str, str], int] = OrderedDict()

    @contextlib.contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """The listener is called on the event loop, and must not wait."""
        self._listeners.add(listener)
        try:
            yield
        finally:
            self._listeners.discard(listener)

    async def run(self, group: str) -> None:
        failing = False
        while True:
            try:
                await self._listen(group)
                failing = False
            except Exception as error:
                if not failing:
                    log.warning("Live updates are not arriving: %s", str(error) or type(error).__name__)
                failing = True
                await asyncio.sleep(1)
            self._forget_silent_senders()

    async def _listen(self, group: str) -> None:
        """Until silence, which means a lost connection: this process's own heartbeat comes this way too."""
        layer = channel_layers[DEFAULT_CHANNEL_LAYER]
        channel = await layer.new_channel()
        joined = float("-inf")
        try:
            while True:
                async with asyncio.timeout(_SILENCE_SECONDS):
                    # Membership of a group expires.
                    if time.monotonic() - joined > _REJOIN_SECONDS:
                        await layer.group_add(group, channel)
                        joined = time.monotonic()
                    message = await layer.receive(channel)
                self.hear(_envelopes.decode(message["body"]))
        finally:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(1):
                    await layer.group_discard(group, channel)

    def hear(self, envelope: Envelope) -> None:
        previous, _ = self._senders.pop(envelope.sender, (0, 0.0))
        if not envelope.last:
            self._senders[envelope.sender] = envelope.sequence, time.monotonic()
        changes = envelope.changes
        changes.resync |= envelope.sequence != previous + 1
        if self._listeners:
            changes.sagas = self._newest(changes.sagas)
        self._tell(changes)
        self._forget_silent_senders()

    def _newest(self, sagas: list[SagaChange]) -> list[SagaChange]:
        """Two processes may announce one saga out of order."""
        newest = {}
        for saga in sagas:
            key = saga.type, saga.id
            if saga.version > self._versions.get(key, 0):
                self._versions[key] = saga.version
                newest[key] = saga
        while len(self._versions) > _VERSIONS_KEPT:
            self._versions.popitem(last=False)
        return list(newest.values())

    def _forget_silent_senders(self) -> None:
        """A process that died may have stored a batch that it never announced."""
        now = time.monotonic()
        for sender in [name for name, (_, heard) in self._senders.items() if now - heard > _SILENCE_SECONDS]:
            del self._senders[sender]
            self._tell(Changes(resync=True))

    def _tell(self, changes: Changes) -> None:
        for listener in list(self._listeners) if changes else ():
            listener(changes)


hub = Hub()
