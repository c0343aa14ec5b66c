"""What one process tells the others. It is a hint: the store has the truth."""

from msgspec import Struct

HEARTBEAT_SECONDS = 2.0


class SagaChange(Struct, array_like=True, frozen=True, gc=False):
    type: str
    id: str
    version: int
    json: bytes
    """The saga object."""


class Changes(Struct, array_like=True):
    sagas: list[SagaChange] = []
    subjects: set[str] = set()
    """What else changed, such as `letters` or `findings`."""
    resync: bool = False
    """Some changes were missed: read the store again."""

    def __bool__(self) -> bool:
        return bool(self.sagas or self.subjects or self.resync)


class Envelope(Struct, array_like=True):
    sender: str
    sequence: int
    """A gap in it shows that the channel layer dropped a message."""
    changes: Changes
    last: bool = False
