"""Reads MessagePack. A map is recognised by its first byte; a topic of arrays has to be declared."""

from typing import Any

import msgspec

from saga_monitor.domain.record import UnreadableError
from saga_monitor.formats.encoding import Encoding
from saga_monitor.formats.plain import plain, too_deep

_MAP_FIRST_BYTES = frozenset({*range(0x81, 0x90), 0xDE, 0xDF})
_DECODER = msgspec.msgpack.Decoder(ext_hook=lambda _, data: bytes(data))


def _read(data: bytes, _framed: bool) -> Any:
    try:
        return plain(_DECODER.decode(data))
    except RecursionError:
        raise too_deep() from None
    except (ValueError, TypeError, OverflowError, MemoryError):
        raise UnreadableError("the value is not JSON, and not whole MessagePack either") from None


ENCODING = Encoding("messagepack", lambda *_: _read, needs_schema=False, first_bytes=_MAP_FIRST_BYTES)
