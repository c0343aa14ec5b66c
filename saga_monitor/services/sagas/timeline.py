"""Reads a saga's events for a person, with the hidden fields redacted."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.items import Items, items_of
from saga_monitor.domain.originals import field_text
from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.roles import Role
from saga_monitor.domain.routes import causal_rank
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import decode_json, to_json
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.hidden_values import saga_redactor
from saga_monitor.services.sagas.queries import definition_of
from saga_monitor.services.sagas.signal_records import Sighting, SignalReader
from saga_monitor.services.unit_of_work.loaded_saga import all_ids, event_of
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, Saga, StoredRecord
from saga_monitor.store.paging import page
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.saga_rows import unpack_summary

# A page ends after about 8 MB of large values.
_BUDGETS_PER_PAGE = 2

DEAD_LETTER = "dead_letter"
"""The signal that a timeline shows for a record from a dead-letter topic."""


class EarlierMeaning(NamedTuple):
    """What a record meant by an earlier version of the definition, which still named its topic."""

    version: int
    signals: list[tuple[str | None, str]]


@dataclass(frozen=True)
class TimelineEvent:
    """One record of a saga, ready to be shown."""

    id: int
    record: Record
    """The record, with its hidden fields redacted."""
    decoded: str | None
    """A binary value as JSON."""
    time: Micros
    signals: list[tuple[str | None, str]]
    """Pairs of a step and a signal, the most telling first. The signal may also be `also` or `dead_letter`."""
    error: str
    letter_id: int | None
    items: Items = ()
    """The items that its signals, or its dead letter, are about."""
    listed: dict[str, int] = field(default_factory=dict)
    """How many items it lists for each step."""
    rank: tuple[float, bool] = (0, False)
    """Its place in the order of cause and effect, among events of the same time."""
    earlier: EarlierMeaning | None = None
    """Only for a record on a topic that the saga's own version does not name."""


@dataclass(frozen=True)
class Timeline:
    """One page of a saga's events."""

    events: list[TimelineEvent]
    next: str | None
    mask: Callable[[str], str]
    """Takes the hidden values out of other text about this saga."""


class RedactedEvents:
    """Turns stored records of one saga into events that may be shown.

    Hidden fields stay hidden for every role until an operator asks to `reveal` them, which is audited.
    """

    def __init__(self, definitions: ActiveDefinitions, actor: Actor, saga: Saga, *, reveal: bool = False) -> None:
        if reveal:
            actor.require(Role.OPERATOR)
            audit.record(actor, "reveal", saga)
        self._saga = saga
        self._reveal = reveal
        self._definitions = definitions.covering(saga.type, saga.definition_version)
        self._definition = definition_of(self._definitions, saga)
        self._summary = unpack_summary(saga.summary)
        self._catalog = self._definitions.catalog_of(self._definition)
        self._saga_ids = all_ids(self._definition, saga.external_id)
        self._reader = SignalReader(self._definition, self._summary)

    def show(self, record_ids: list[int]) -> list[TimelineEvent]:
        """Return the events of these records, in the order of the ids."""
        events, _ = self.show_with_redactor(record_ids)
        return events

    def show_with_redactor(self, record_ids: list[int]) -> tuple[list[TimelineEvent], Redactor]:
        """Return the events of these records, and the redactor that knows their hidden values."""
        rows = record_rows.by_id(record_ids)
        redactor = self.redactor([row.record for row in rows])
        letter_ids = [row.letter_id for row in rows if row.letter_id]
        letters = DeadLetter.objects.in_bulk(letter_ids)
        return [self._to_event(row, redactor, letters.get(row.letter_id or 0)) for row in rows], redactor

    def redactor(self, records: list[Record]) -> Redactor:
        """Return a redactor that knows the hidden values of these records, and of all the saga's."""
        if self._reveal:
            return Redactor(self._catalog, [])
        return saga_redactor(self._catalog, self._saga.pk, records)

    def _to_event(self, row: RecordRow, redactor: Redactor, letter: DeadLetter | None) -> TimelineEvent:
        try:
            event = event_of(self._definitions, self._definition, self._saga_ids, row)
        except DecoderUnavailableError:
            event = None
        sightings = _without_stray_listings(self._reader.sightings(event)) if event else []
        signals = _signals_of(sightings)
        items = {item for sighting in sightings for item in sighting.items}
        if row.letter_id:
            signals.append((letter.step or None if letter else None, DEAD_LETTER))
        if letter and (blocked := self._summary.blocked_steps.get(letter.key)):
            items = set(blocked.items)
        redacted = redactor.record(row.record)
        value_is_untouched = redacted.value == row.record.value
        return TimelineEvent(
            id=row.id,
            record=redacted,
            decoded=decoded_value(self._catalog, redacted) if value_is_untouched else None,
            time=event.time if event else redacted.time,
            signals=signals,
            error=redactor.error(_error_of(event)) if event else "",
            letter_id=row.letter_id,
            items=tuple(sorted(items)),
            listed=_listed_by(event) if event else {},
            rank=(_rank(self._definition, event, sightings), row.letter_id is not None),
            earlier=None if signals else self._earlier_meaning(row),
        )

    def _earlier_meaning(self, row: RecordRow) -> EarlierMeaning | None:
        """Read a record on a topic that the saga's version does not name by the latest earlier one that matches it."""
        if row.record.topic in self._definition.topics:
            return None
        own = self._saga.definition_version or self._definitions.types[self._saga.type].number
        for number in range(own - 1, 0, -1):
            definition = self._definitions.definition(self._saga.type, number)
            with suppress(DecoderUnavailableError):
                if event := event_of(self._definitions, definition, self._saga_ids, row):
                    sightings = SignalReader(definition, self._summary).sightings(event)
                    return EarlierMeaning(number, _signals_of(_without_stray_listings(sightings)))
        return None


def timeline(
    definitions: ActiveDefinitions,
    actor: Actor,
    saga: Saga,
    limit: int,
    cursor: str | None = None,
    *,
    reveal: bool = False,
    newest_first: bool = False,
) -> Timeline:
    """Return one page of a saga's events.

    Pages are cut by Kafka time, and short of `limit` where the records are large. Within a page, the times that the
    records themselves give decide the order, and cause and effect break a tie.
    """
    stored_records = StoredRecord.objects.filter(saga=saga).only("time")
    current_page = page(stored_records, limit, cursor, "time", newest_first=newest_first)
    record_ids = record_rows.first_fitting([stored.pk for stored in current_page.items], _BUDGETS_PER_PAGE)
    if len(record_ids) < len(current_page.items):
        current_page = page(stored_records, len(record_ids), cursor, "time", newest_first=newest_first)
        record_ids = [stored.pk for stored in current_page.items]
    events, redactor = RedactedEvents(definitions, actor, saga, reveal=reveal).show_with_redactor(record_ids)
    events.sort(key=lambda event: (event.time, event.rank), reverse=newest_first)
    return Timeline(events, current_page.next, redactor.text)


def decoded_value(catalog: Catalog, record: Record) -> str | None:
    """Return a value in a binary format as JSON, or None for one that is JSON already or cannot be decoded."""
    try:
        decode_json(record)
    except UnreadableError:
        try:
            return to_json(catalog.decode(record))
        except (UnreadableError, DecoderUnavailableError):
            return None
    return None


def _signals_of(sightings: list[Sighting]) -> list[tuple[str | None, str]]:
    signals = [(sighting.step or None, sighting.route.signal) for sighting in sightings]
    return sorted(signals, key=lambda step_and_signal: step_and_signal[1] == "also")


def _without_stray_listings(sightings: list[Sighting]) -> list[Sighting]:
    """Drop the matches of `items`, which are no signals. A record that has nothing else keeps one, as `also`."""
    return [sighting for sighting in sightings if not sighting.route.match.lists] or sightings[:1]


def _listed_by(event: Event) -> dict[str, int]:
    listings = [route.match.lists for route in event.routes if route.match.lists]
    return {listing.step: len(items_of([listing.field], event)) for listing in listings}


def _rank(definition: Definition, event: Event | None, sightings: list[Sighting]) -> float:
    """Place an event by its earliest signal, and a dead letter by its original's."""
    routes = event.original.routes if event and event.original else [sighting.route for sighting in sightings]
    ranks: list[float] = []
    for route in routes:
        if route.signal == "failed" and route.steps and definition.steps[route.steps[-1]].retriable:
            # A try that fails comes before the one that succeeds.
            ranks.append(causal_rank(definition, replace(route, signal="completed")) - 0.5)
        elif route.signal != "also":
            ranks.append(causal_rank(definition, route))
    # A letter whose original is not known by itself comes after whatever it may be a copy of.
    return min(ranks, default=math.inf if event and event.original else -1)


def _error_of(event: Event) -> str:
    """Return a dead letter's error, or else the first error that a definition's `error` field finds in the record."""
    if event.original:
        return event.original.root_error
    errors = (field_text(route.match.error, event.record, event.value) for route in event.routes)
    return next(filter(None, errors), "")
