"""Holds the results of matching a record: its events and, for a dead letter, its original."""

from typing import Any, Literal

from msgspec import Struct

from saga_monitor.domain.definition import Definition, LetterSource
from saga_monitor.domain.record import Record
from saga_monitor.domain.routes import Route
from saga_monitor.domain.times import Micros

Outcome = Literal["matched", "unmatched", "unreadable"]
SagaKey = tuple[str, str]
"""A saga's type and id."""


class Original(Struct, frozen=True, gc=False):
    """The record that a service gave up on, as far as its dead letter tells."""

    source: LetterSource
    topic: str | None
    partition: int | None
    offset: int | None
    record: Record
    """Its key, value and headers, less the framework's own headers."""
    value: Any
    digest: str
    """Equal for values that are equal once parsed."""
    error: str
    trace: str = ""
    routes: tuple[Route, ...] = ()
    contested: bool = False
    """An inline letter on a topic that several saga types share: only its original tells whose it is."""


class Event(Struct, gc=False):
    """A record matched to one saga."""

    definition: Definition
    saga_id: str
    record: Record
    value: Any
    time: Micros
    routes: tuple[Route, ...] = ()
    original: Original | None = None
    alias: str | None = None
    stored_as: int = 0
    """The id of the record's row, where it was read from the store."""


class MatchResult(Struct, gc=False):
    """What matching made of one record. `reason` says why an unreadable one cannot be read."""

    record: Record
    outcome: Outcome
    events: list[Event]
    reason: str = ""
    stray: Original | None = None

    @property
    def orphan(self) -> Original | None:
        """The dead letter's original, where it fits no saga. The field has its released name, `stray`."""
        return self.stray


# Aliases for scripts that use the names of release 0.1.
Reading = MatchResult
