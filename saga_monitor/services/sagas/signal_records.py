"""Finds the stored records behind a saga's signals.

A saga's summary has the Kafka time of each signal, so its records are looked up by time, however long the saga is.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from saga_monitor.domain.definition import Definition, slot
from saga_monitor.domain.event import Event
from saga_monitor.domain.item_signals import own_signals
from saga_monitor.domain.items import ALL_ITEMS, ITEM_SEPARATOR, Items, items_of
from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.domain.replies import ReplyAttribution
from saga_monitor.domain.routes import Route
from saga_monitor.domain.summary import SignalTimes, Summary
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.queries import definition_of
from saga_monitor.services.unit_of_work.loaded_saga import all_ids, events_of
from saga_monitor.store import record_rows
from saga_monitor.store.models import Saga, StoredRecord
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.saga_rows import unpack_summary

MAX_RECORDS_READ = 200
"""Any number of a saga's records may fall in a range of time, and each one that is read has to be decoded."""
# The records of all of a step's items may have one and the same time.
_MAX_RECORDS_SEARCHED = 5000


class SignalKey(NamedTuple):
    """Names one signal of a step or of an item. The saga's own signals have the step ''."""

    step: str
    signal: str
    item: str | None = None
    """None stands for the step as a whole."""

    @classmethod
    def of_slot(cls, name: str) -> "SignalKey":
        signal_slot, _, item = name.partition(ITEM_SEPARATOR)
        step, _, signal = signal_slot.rpartition("/")
        return cls(step, signal, item or None)


class Sighting(NamedTuple):
    """One signal that a record gives."""

    route: Route
    """For a reply that names no step, it is narrowed to the step that was answered, or to none."""
    items: Items

    @property
    def step(self) -> str:
        return self.route.steps[0] if self.route.steps else ""

    def is_of(self, key: SignalKey) -> bool:
        concerns_item = key.item is None or not self.items or key.item in self.items
        return (self.step, self.route.signal) == (key.step, key.signal) and concerns_item


class SignalReader:
    """Says which steps and items a saga's records are about."""

    def __init__(self, definition: Definition, summary: Summary) -> None:
        self._definition = definition
        self._summary = summary
        self._attributions: dict[Route, ReplyAttribution] = {}

    def sightings(self, event: Event) -> list[Sighting]:
        routes = [self._attributed(route, event) if route.nameless else route for route in event.routes]
        return [Sighting(route, items_of(route.each[0], event) if route.each else ()) for route in routes]

    def _attributed(self, route: Route, event: Event) -> Route:
        if route not in self._attributions:
            self._attributions[route] = ReplyAttribution(self._definition, self._summary, route)
        index = self._attributions[route].of(event)
        own = slice(0) if index is None else slice(index, index + 1)
        return replace(route, steps=route.steps[own], results=route.results[own], each=route.each[own])


class SignalRecords:
    """Looks up the records of one saga's signals. It finds none while a decoder is down."""

    def __init__(self, definitions: ActiveDefinitions, saga: Saga, verdict: Verdict) -> None:
        self._definitions = definitions.covering(saga.type, saga.definition_version)
        self._saga = saga
        self.verdict = verdict
        self.definition = definition_of(self._definitions, saga)
        self.summary = unpack_summary(saga.summary)
        self.sightings = SignalReader(self.definition, self.summary).sightings

    def times_of(self, key: SignalKey) -> SignalTimes | None:
        step = self.definition.steps.get(key.step)
        if step is None or not step.each or key.item in (None, ALL_ITEMS):
            return self.verdict.signals.get(slot(key.step, key.signal))
        return own_signals(step, self.verdict.signals, key.item).get(key.signal)

    def first(self, keys: Collection[SignalKey]) -> dict[SignalKey, Event]:
        """Return the first event of each signal that has one, in the order of the keys."""
        return self._find({key: times.first_kafka for key in keys if (times := self.times_of(key))})

    def latest(self, keys: Collection[SignalKey]) -> dict[SignalKey, Event]:
        """Return the latest event of each signal that has one, in the order of the keys."""
        return self._find({key: times.last_kafka for key in keys if (times := self.times_of(key))})

    def at(self, time: int) -> list[Event]:
        return self.between(time, time)

    def between(self, first: int, last: int) -> list[Event]:
        """Return the first `MAX_RECORDS_READ` events in a range of Kafka time."""
        return list(self._read(MAX_RECORDS_READ, time__range=(first, last)))

    def all_of(self, key: SignalKey) -> Iterator[Event]:
        """Yield a signal's events: its first, its latest, and those that a bounded read finds between them."""
        times = self.times_of(key)
        if times is None:
            return
        for events in (
            self._read(_MAX_RECORDS_SEARCHED, time__in=(times.first_kafka, times.last_kafka)),
            self._read(MAX_RECORDS_READ, time__gt=times.first_kafka, time__lt=times.last_kafka),
        ):
            yield from (event for event in events if any(each.is_of(key) for each in self.sightings(event)))

    def _find(self, times: dict[SignalKey, int]) -> dict[SignalKey, Event]:
        found: dict[SignalKey, Event] = {}
        for event in self._read(_MAX_RECORDS_SEARCHED, time__in=set(times.values())) if times else ():
            sightings = self.sightings(event)
            for key, time in times.items():
                if time == event.record.time and any(each.is_of(key) for each in sightings):
                    found.setdefault(key, event)
            if len(found) == len(times):
                break
        return {key: found[key] for key in times if key in found}

    def _read(self, limit: int, **time_lookup: object) -> Iterator[Event]:
        """Decode the saga's records at the given Kafka times, oldest first, and no further than the caller reads.

        Large records may come as outlines.
        """
        saga_ids = all_ids(self.definition, self._saga.external_id)
        stored = StoredRecord.objects.filter(saga=self._saga, **time_lookup).order_by("time", "id")
        for record_ids in in_chunks(list(stored.values_list("id", flat=True)[:limit]), MAX_RECORDS_READ):
            for row in record_rows.skim_by_id(record_ids):
                try:
                    yield from events_of(self._definitions, self.definition, saga_ids, [row])
                except DecoderUnavailableError:
                    return
