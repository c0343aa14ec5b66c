"""Holds one saga's records as the reviews of a definition read them."""

from collections.abc import Iterable
from functools import cached_property

from saga_monitor.discovery.near_misses import is_redacted, quote
from saga_monitor.discovery.records import FlatRecord, flatten
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import SIGNALS, Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.record import Record, RecordPosition
from saga_monitor.domain.redaction import HIDDEN, Redactor
from saga_monitor.domain.times import Micros


class History:
    """The events of one saga, oldest first and with no record twice. It has at least one."""

    def __init__(self, saga_id: str, events: Iterable[Event], run: int | None = None) -> None:
        self.saga_id = saga_id
        self.run = run
        """Its number among the sagas of its id. None for a type without `reused_ids`."""
        distinct = {event.record.identity: event for event in events}
        self.events = sorted(distinct.values(), key=_cause_before_effect)
        self._flattened: dict[int, FlatRecord] = {}

    @property
    def definition(self) -> Definition:
        return self.events[0].definition

    @property
    def first_time(self) -> Micros:
        return self.events[0].record.time

    @property
    def last_time(self) -> Micros:
        return self.events[-1].record.time

    @property
    def first_record(self) -> FlatRecord:
        return self.flat(self.events[0])

    @cached_property
    def has_letter(self) -> bool:
        return any(event.original for event in self.events)

    def flat(self, event: Event) -> FlatRecord:
        """Return an event's record with its fields. Most sagas are never looked at so closely, so it is done late."""
        if id(event) not in self._flattened:
            self._flattened[id(event)] = flatten(event.record, lambda _: event.value)
        return self._flattened[id(event)]


class Examples:
    """Quotes values from some records, with nothing in them that a definition hides."""

    def __init__(self, catalog: Catalog, records: Iterable[Record]) -> None:
        self._redactor = Redactor(catalog, records, everything=True)
        self._hidden_paths = {field.path for definition in catalog.definitions.values() for field in definition.redact}

    @classmethod
    def of(cls, catalog: Catalog, *histories: History) -> "Examples":
        return cls(catalog, (event.record for history in histories for event in history.events))

    def hides(self, path: str) -> bool:
        return is_redacted(path, self._hidden_paths)

    def masked(self, text: str) -> str:
        """Mask the hidden values in a text. A field's name needs this too: it can be the key of a map."""
        return self._redactor.text(text)

    def error(self, error: str) -> str:
        """Mask an error, or withhold it where it may quote a value that cannot be read."""
        return self._redactor.error(error)

    def value(self, text: str, path: str = "") -> str:
        """Quote a value. `path` is its field, where it has one."""
        masked = HIDDEN if self.hides(path) else self.masked(text)
        return masked if masked == HIDDEN else quote(masked)

    def values(self, texts: Iterable[str], path: str) -> str:
        return ", ".join(self.value(text, path) for text in texts)


def gives(event: Event, step: str, *signals: str) -> bool:
    """Tell whether an event is one of these signals of a step. A reply that names no step does not count."""
    return any(route.steps == (step,) and route.signal in signals for route in event.routes)


def opens_saga(event: Event) -> bool:
    return any(route.opens_saga for route in event.routes)


def _cause_before_effect(event: Event) -> tuple[Micros, bool, bool, int, RecordPosition]:
    """Order events by Kafka time. Of one time, a saga's beginning is first, its ending last, and a command early."""
    is_ending = any(not route.steps for route in event.routes)
    rank = min((SIGNALS.index(route.signal) for route in event.routes if route.signal in SIGNALS), default=0)
    return event.record.time, not opens_saga(event), is_ending, rank, event.record.position
