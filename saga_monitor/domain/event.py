"""Holds the results of matching a record: its events and, for a dead letter, its original."""

from typing import Any, Literal

from msgspec import Struct

from saga_monitor.domain.definition import Definition, LetterSource
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Record, RecordPosition
from saga_monitor.domain.root_errors import root_error
from saga_monitor.domain.routes import Route
from saga_monitor.domain.spellings import fold_id
from saga_monitor.domain.times import Micros, TimeProblem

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
    timestamp: int | None = None
    """Its Kafka timestamp in milliseconds, where the letter states it."""
    altered: bool = False
    """The letter itself shows that `record` is not what the service got."""
    undated: bool = False
    """The letter has its original's timestamp, and so does not say when the failure happened."""
    id_fields: tuple[Field, ...] = ()
    """Where the records of its topic hold their sagas' ids."""
    placed: bool = False
    """The record at its position decided where the letter belongs, against what the letter's own copy says."""
    cause_class: str = ""
    cause_message: str = ""
    """These two describe the exception behind `error`, where the letter has headers for it."""

    @property
    def root_error(self) -> str:
        """Its error without the framework's wrappers. Letters are shown, grouped and searched by this."""
        return root_error(self.error, self.trace, self.cause_class, self.cause_message)

    @property
    def position(self) -> RecordPosition | None:
        """Its topic, partition and offset, where the letter gives all three."""
        if self.topic is None or self.partition is None or self.offset is None:
            return None
        return self.topic, self.partition, self.offset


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
    time_problem: TimeProblem | Literal[""] = ""
    """Why `time` is the Kafka time although the definition names a `time` field. Only a signal or `also` has one."""

    @property
    def key(self) -> SagaKey:
        """Its saga's type and folded id. `saga_id` is as the record spells it."""
        return self.definition.name, fold_id(self.saga_id)

    def whole(self) -> "Event":
        """Return the event with all its content, which an `outlines.Outline` has to read again."""
        return self

    def whole_original(self) -> Original:
        """Return a dead letter's original with all its content."""
        original = self.whole().original or self.original
        if original is None:
            raise ValueError("the event is no dead letter")
        return original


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

    @property
    def letter_event(self) -> Event | None:
        """The event of the saga whose dead letter this record is."""
        return next((event for event in self.events if event.original), None)

    @property
    def original(self) -> Original | None:
        """The dead letter's original, whether or not it fits a saga. It is None for any other record."""
        event = self.letter_event
        return event.original if event else self.stray


# Aliases for scripts that use the names of release 0.1.
Reading = MatchResult
