"""A saga's events as a person may see them."""

from collections.abc import Callable
from dataclasses import dataclass

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.event import Event
from saga_monitor.domain.originals import field_text
from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.replies import ReplyAttribution
from saga_monitor.domain.roles import Role
from saga_monitor.domain.routes import Route
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import decode_json, to_json
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.services.unit_of_work.loaded_saga import all_ids, event_of
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, Saga, StoredRecord
from saga_monitor.store.paging import page
from saga_monitor.store.record_rows import RecordRow

DEAD_LETTER = "dead_letter"
# An error may quote a hidden value that only an earlier record holds.
_CONTEXT = 50


@dataclass(frozen=True)
class TimelineEvent:
    id: int
    record: Record
    """Less what is hidden."""
    decoded: str | None
    """A binary value as JSON."""
    time: Micros
    signals: list[tuple[str | None, str]]
    """Each with its step. Also `also`, and `dead_letter`."""
    error: str
    letter_id: int | None


@dataclass(frozen=True)
class Timeline:
    events: list[TimelineEvent]
    next: str | None
    mask: Callable[[str], str]
    """Takes the hidden values out of other text about this saga."""


class RedactedEvents:
    """Shows records of one saga. Hidden fields stay hidden for every role until an operator asks, which is audited."""

    def __init__(self, definitions: ActiveDefinitions, actor: Actor, saga: Saga, *, reveal: bool = False) -> None:
        if reveal:
            actor.require(Role.OPERATOR)
            audit.record(actor, "reveal", (saga.type, saga.external_id))
        self._saga, self._reveal = saga, reveal
        self._definition, self._summary, _ = judge_stored(definitions, saga)
        self._definitions = definitions.covering(saga.type)
        self._catalog = self._definitions.catalog_for(saga.type)
        self._ids = all_ids(self._definition, saga.external_id)
        self._addressees: dict[Route, ReplyAttribution] = {}

    def show(self, record_ids: list[int]) -> list[TimelineEvent]:
        """In that order."""
        return self.show_with_redactor(record_ids)[0]

    def show_with_redactor(self, record_ids: list[int]) -> tuple[list[TimelineEvent], Redactor]:
        rows = record_rows.by_id(record_ids)
        redactor = self.redactor([row.record for row in rows])
        letter_ids = [row.letter_id for row in rows if row.letter_id]
        steps = dict(DeadLetter.objects.filter(id__in=letter_ids).values_list("id", "step")) if letter_ids else {}
        return [self._show(row, redactor, steps.get(row.letter_id or 0) or None) for row in rows], redactor

    def redactor(self, records: list[Record]) -> Redactor:
        """Knows the hidden values of these records, and of the saga's first ones."""
        if self._reveal:
            return Redactor(self._catalog, [])
        first = []
        if any(definition.redact for definition in self._catalog.definitions.values()):
            first = record_rows.where("saga_id = ? ORDER BY time LIMIT ?", self._saga.pk, _CONTEXT)
        return Redactor(self._catalog, {*records, *(row.record for row in first)})

    def _show(self, row: RecordRow, redactor: Redactor, letter_step: str | None) -> TimelineEvent:
        try:
            event = event_of(self._definitions, self._definition, self._ids, row)
        except DecoderUnavailableError:
            event = None
        signals = [each for route in event.routes for each in self._signals(event, route)] if event else []
        signals.sort(key=lambda pair: pair[1] == "also")
        if row.letter_id:
            signals.append((letter_step, DEAD_LETTER))
        shown = redactor.record(row.record)
        decoded = decoded_value(self._catalog, shown) if shown.value == row.record.value else None
        error = redactor.text(_error_of(event)) if event else ""
        return TimelineEvent(row.id, shown, decoded, event.time if event else shown.time, signals, error, row.letter_id)

    def _signals(self, event: Event, route: Route) -> list[tuple[str | None, str]]:
        if not route.nameless:
            return [(route.steps[0] if route.steps else None, route.signal)]
        if route not in self._addressees:
            self._addressees[route] = ReplyAttribution(self._definition, self._summary, route)
        index = self._addressees[route].at(event.time)
        return [(None if index is None else route.steps[index], route.signal)]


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
    """Paged by Kafka time. Within a page, the records' own times decide the order."""
    found = page(StoredRecord.objects.filter(saga=saga).only("time"), limit, cursor, "time", newest_first=newest_first)
    events, redactor = RedactedEvents(definitions, actor, saga, reveal=reveal).show_with_redactor(
        [row.pk for row in found.items]
    )
    return Timeline(sorted(events, key=lambda event: event.time, reverse=newest_first), found.next, redactor.text)


def decoded_value(catalog: Catalog, record: Record) -> str | None:
    """A value in a binary format, as JSON. None for one that is JSON already, or cannot be decoded."""
    try:
        decode_json(record)
    except UnreadableError:
        try:
            return to_json(catalog.decode(record))
        except (UnreadableError, DecoderUnavailableError):
            return None
    return None


def _error_of(event: Event) -> str:
    if event.original:
        return event.original.error
    texts = (field_text(route.match.error, event.record, event.value) for route in event.routes)
    return next(filter(None, texts), "")
