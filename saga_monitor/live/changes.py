"""Defines the messages that one process sends to the others. They are only hints: the store has the truth."""

from msgspec import Struct

HEARTBEAT_SECONDS = 2.0
"""A publisher with nothing to say sends an empty message this often, so that silence shows a failure."""


class SagaChange(Struct, array_like=True, frozen=True, gc=False):
    """Says that one saga was written."""

    type: str
    id: str
    version: int
    json: bytes
    """The saga object as the API returns it, already encoded."""


class Changes(Struct, array_like=True):
    """Lists what has changed since a publisher's last message. It is false when empty."""

    sagas: list[SagaChange] = []
    subjects: set[str] = set()
    """What else changed, such as `letters` or `findings`."""
    resync: bool = False
    """Some changes were missed: read the store again."""

    def __bool__(self) -> bool:
        return bool(self.sagas or self.subjects or self.resync)


class Envelope(Struct, array_like=True):
    """Wraps one message of a publisher with what a hub needs to notice a loss."""

    sender: str
    sequence: int
    """Counts the sender's messages. A gap in it shows that the channel layer dropped one."""
    changes: Changes
    last: bool = False
    """Set when the sender stops cleanly, so that its silence is not taken for a crash."""
