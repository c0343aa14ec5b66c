"""Reduces the event of a large record to what a fold reads of it, so that a history of any size fits in memory."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from msgspec.structs import astuple, replace

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event, MatchResult, Original
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Record
from saga_monitor.domain.routes import Route
from saga_monitor.domain.saga_delta import SagaDelta
from saga_monitor.domain.values import fingerprint

# The monitor's own headers are shorter than this, and a stack trace is longer.
_LONGEST_HEADER = 256


class Outline(Event, gc=False):
    """An event that has only the fields which a fold reads, and a fingerprint in place of its record's value.

    Never show or send its record. Whatever compares or quotes content asks for `whole`.
    """

    reread: Callable[[], Event | None] | None = None

    def whole(self) -> Event:
        """Read the event again. One whose record has since been removed stays an outline."""
        return (self.reread and self.reread()) or self


class _Excerpt(dict[str, Any]):
    """Holds what some fields read in a value, each under its whole path, where the same fields find it again."""

    def __init__(self, fields: Iterable[Field], record: Record, value: Any) -> None:
        # Two names that no path has keep it from being taken for a union's wrapper.
        super().__init__({"": None, ".": None})
        self.headers = getattr(value, "headers", {})
        for field in fields:
            if field.in_value and (found := field.read(record, value)) is not None:
                self[field.path] = found


def outline(event: Event, reread: Callable[[], Event | None] | None = None) -> Event:
    """Return an outline that folds as the event does. `reread` gives the whole event again."""
    reduced = Outline(*astuple(with_excerpt(event)))
    reduced.record = outline_record(event.record, _fields_read(event.definition, event.routes))
    reduced.reread = reread
    return reduced


def with_excerpt(event: Event) -> Event:
    """Return the event with its record as it is, and no more of its decoded value than a fold reads."""
    definition = event.definition
    reduced = replace(event, value=_excerpt(_fields_read(definition, event.routes), event.record, event.value))
    if original := event.original:
        reduced.original = _outline_original(original, _fields_read(definition, original.routes))
    folds_alike = SagaDelta.of(event.key, [reduced]) == SagaDelta.of(event.key, [event])
    return reduced if folds_alike else event


def outline_result(result: MatchResult) -> MatchResult:
    """Return what tells where a record belongs, without its content."""
    orphan = result.orphan and _outline_original(result.orphan, ())
    events = [outline(event) for event in result.events]
    return MatchResult(outline_record(result.record), result.outcome, events, result.reason, orphan)


def outline_record(record: Record, fields: Collection[Field] = ()) -> Record:
    """Return a record with a fingerprint for its value, and without the long headers that no field reads."""
    named = {field.header for field in fields}
    headers = tuple(
        (name, data) for name, data in record.headers if name in named or len(data or b"") <= _LONGEST_HEADER
    )
    return replace(record, value=record.value and fingerprint(record.value).encode(), headers=headers)


def _outline_original(original: Original, fields: Collection[Field]) -> Original:
    value = _excerpt(fields, original.record, original.value)
    record = outline_record(original.record, fields)
    return replace(original, record=record, value=value, error="", trace="", cause_message="")


def _excerpt(fields: Collection[Field], record: Record, value: Any) -> Any:
    """Return an excerpt in which each field reads as it does in the value, or else the value."""
    excerpt = _Excerpt(fields, record, value)
    reads_alike = all(field.read(record, excerpt) == field.read(record, value) for field in fields)
    return excerpt if reads_alike else value


def _fields_read(definition: Definition, routes: Iterable[Route]) -> set[Field]:
    """Return the fields that are read of an event with these routes once it has been matched."""
    fields: list[Field | None] = [*definition.search, *definition.attribute_fields, *definition.redact]
    fields += [field for step in definition.item_steps.values() for field in step.each]
    for route in routes:
        listing = route.match.lists
        fields += [*route.results, route.match.error, listing.field if listing else None]
    return {part for field in fields if field for part in field.parts}
