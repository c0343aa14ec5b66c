"""Matches records to sagas under a set of definitions."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from saga_monitor.domain.definition import Definition, LetterSource
from saga_monitor.domain.event import Event, MatchResult, Original
from saga_monitor.domain.fields import Field, first_present, open_envelope
from saga_monitor.domain.originals import unwrap
from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.routes import Route, routes_of
from saga_monitor.domain.same_record import is_same_record
from saga_monitor.domain.times import record_time
from saga_monitor.domain.topic_matcher import TopicMatcher
from saga_monitor.domain.values import MAX_VALUE_BYTES, Decoder, PastLimitError, decode_json, text_of

MAX_ID_LENGTH = 512
UNEXPECTED = "the monitor failed to read it"


class Catalog:
    """A set of definitions, indexed by topic, with the decoder for their records."""

    def __init__(self, definitions: Iterable[Definition], decode: Decoder = decode_json) -> None:
        self.definitions = {
            definition.name: definition for definition in sorted(definitions, key=lambda definition: definition.name)
        }
        self.decode = decode
        self.topics = frozenset(topic for definition in self.definitions.values() for topic in definition.topics)
        routes: dict[str, list[tuple[Definition, Route]]] = defaultdict(list)
        self._letter_sources: dict[str, dict[Definition, LetterSource]] = {}
        id_fields: dict[str, dict[Field, None]] = defaultdict(dict)
        for definition in self.definitions.values():
            for route in routes_of(definition):
                routes[route.match.topic].append((definition, route))
                id_fields[route.match.topic] |= dict.fromkeys(route.match.id or definition.id)
            for source in definition.dead_letters:
                self._letter_sources.setdefault(source.topic, {})[definition] = source
        self._matchers = {topic: TopicMatcher(topic_routes) for topic, topic_routes in routes.items()}
        self._id_fields = {topic: tuple(fields) for topic, fields in id_fields.items()}
        self.letter_topics = frozenset(self._letter_sources)

    def read(self, record: Record) -> MatchResult:
        """Decode a record and match it to its sagas.

        It raises only `DecoderUnavailableError`. A record that cannot be understood is returned as unreadable.
        """
        if record.topic not in self.topics:
            return MatchResult(record, "unmatched", [])
        try:
            try:
                value, problem = self._decode_value(record)
            except PastLimitError as error:
                return MatchResult(record, "unreadable", [], str(error))
            events, id_problem = self._match(record, value, not problem)
            if record.topic in self._letter_sources:
                try:
                    return self._read_letter(record, value, problem, events)
                except UnreadableError as error:
                    problem = str(error)
        except (DecoderUnavailableError, MemoryError):
            raise
        except Exception as error:
            # No record may stop its partition, not even one that a decoding library chokes on.
            return MatchResult(record, "unreadable", [], f"{UNEXPECTED} ({type(error).__name__})")
        if events:
            return MatchResult(record, "matched", events)
        reason = problem or id_problem
        return MatchResult(record, "unreadable" if reason else "unmatched", events, reason)

    def place(self, letter: MatchResult, candidates: Iterable[Record]) -> tuple[MatchResult, Record | None]:
        """Match a dead letter by its original, which is sought among the records at the position that it names.

        Returns the letter's result, which is unchanged unless the original belongs elsewhere than the letter's own
        copy, and the original if it was found. Of several plausible records the latest is taken.
        """
        original = letter.original
        same = self.plausible_originals(original, candidates) if original else []
        if not (original and same):
            return letter, None
        holder = letter.letter_event
        if holder:
            for record, value in same:
                events, _ = self._match(record, value, value is not None)
                if any(each.definition is holder.definition and each.saga_id == holder.saga_id for each in events):
                    return letter, record
            if holder.routes:
                # The letter's record is a signal of that saga, and so stays there. In two it could be sent twice.
                return letter, None
        record, value = same[0]
        events = [replace(event) for event in letter.events if event.routes]
        placed = replace(original, routes=(), placed=True)
        for declarer, source in self._letter_sources[original.source.topic].items():
            if source.format == "inline":
                continue
            for owner, saga_id, _ in self._owners(declarer, replace(original, record=record, value=value)):
                event = _event_for(events, owner, saga_id, letter.record, holder.value if holder else None)
                event.original = replace(placed, source=source)
                return MatchResult(letter.record, "matched", events), record
        return (MatchResult(letter.record, "matched", events, stray=placed) if holder else letter), record

    def plausible_originals(self, original: Original, candidates: Iterable[Record]) -> list[tuple[Record, Any]]:
        """Return those records that may be a letter's original, each with its decoded value, the latest first."""
        same = []
        for record in candidates:
            try:
                value, _ = self._decode_value(record)
            except (DecoderUnavailableError, MemoryError):
                raise
            except Exception:
                value = None  # `read` takes such a record for unreadable, and its bytes can still be compared.
            if is_same_record(original, record, value):
                same.append((record, value))
        return sorted(same, key=lambda pair: (pair[0].time, pair[0].value or b"", pair[0].key or b""), reverse=True)

    def letter_source(self, topic: str, saga_type: str | None = None) -> LetterSource | None:
        """Return how a saga type describes a dead-letter topic, or else how the first type that names it does."""
        sources = self._letter_sources.get(topic, {})
        own = (source for definition, source in sources.items() if definition.name == saga_type)
        return next(own, next(iter(sources.values()), None))

    def _decode_value(self, record: Record) -> tuple[Any, str]:
        """Return the record's value and '', or None and the reason why the value cannot be read."""
        if record.value is not None and len(record.value) > MAX_VALUE_BYTES:
            raise PastLimitError(f"the value has {len(record.value):,} bytes, and the limit is 10 MB")
        try:
            value = self.decode(record)
        except PastLimitError:
            raise
        except UnreadableError as error:
            return None, str(error)
        if type(value) is dict and "schema" not in value:  # The usual case, which needs no closer look.
            return value, ""
        return open_envelope(value), ""

    def _match(self, record: Record, value: Any, readable: bool) -> tuple[list[Event], str]:
        """Return an event for each saga that the record belongs to, and why a saga's id could not be read."""
        events: list[Event] = []
        problem = ""
        matcher = self._matchers.get(record.topic)
        if matcher is None:
            return events, problem
        for definition, id_fields, routes in matcher.targets(record, value, readable):
            # The usual id, short ASCII text in the first field, is taken as it is.
            saga_id = id_fields[0].read(record, value)
            if not (type(saga_id) is str and saga_id.isascii() and 0 < len(saga_id) <= MAX_ID_LENGTH):
                try:
                    saga_id = _saga_id(id_fields, record, value)
                except UnreadableError as error:
                    problem = f"it fits {definition.name}, but {error}"
                    continue
            event = _event_for(events, definition, saga_id, record, value)
            event.routes += routes
            if definition.renames:
                event.alias = event.alias or _alias(routes, record, value, saga_id)
        return events, problem

    def _read_letter(self, record: Record, value: Any, problem: str, events: list[Event]) -> MatchResult:
        """Match a record on a dead-letter topic: unwrap its original, and attach that to its saga's event.

        An inline letter on a shared topic is offered to every saga type that declares the topic. A letter that fits
        no saga is returned as an orphan. A tombstone that names no origin only clears an earlier letter's key.
        """
        sources = self._letter_sources[record.topic]
        orphan = None
        for definition, source in sources.items():
            original = unwrap(source, record, value, problem, self._decode_value)
            if record.value is None and original.topic is None:
                continue
            original = replace(original, id_fields=self._id_fields.get(original.topic or "", ()))
            orphan = orphan or original
            for owner, saga_id, routes in self._owners(definition, original):
                contested = source.format == "inline" and len(sources) > 1
                event = _event_for(events, owner, saga_id, record, value)
                event.original = replace(original, routes=routes, contested=contested)
                if not contested:
                    return MatchResult(record, "matched", events)
        if any(event.original for event in events):
            return MatchResult(record, "matched", events)
        return MatchResult(record, "matched" if events or orphan else "unmatched", events, stray=orphan)

    def _owners(self, declarer: Definition, original: Original) -> list[tuple[Definition, str, tuple[Route, ...]]]:
        """Return the one saga that a letter belongs to, if any, with the routes that its original fits.

        There is never a second one, because a letter in two sagas could be sent twice. A saga of `declarer` comes
        first. A type that does not declare the topic gets the letter only where no type that does can take it.
        """
        if original.source.format == "inline":
            id_overrides = [field for _, _, match in declarer.matches() for field in match.id]
            try:
                saga_id = _saga_id((*declarer.id, *id_overrides), original.record, original.value)
            except UnreadableError:
                return []
            return [(declarer, saga_id, ())]
        matched, _ = self._match(original.record, original.value, original.value is not None)
        own = [event for event in matched if event.definition is declarer]
        declarers = self._letter_sources[original.source.topic]
        foreign = [] if any(event.definition in declarers for event in matched) else matched
        return [(event.definition, event.saga_id, event.routes) for event in (own or foreign)[:1]]


def _event_for(events: list[Event], definition: Definition, saga_id: str, record: Record, value: Any) -> Event:
    """Return the saga's event from `events`, first adding one if it has none."""
    for event in events:
        if event.definition is definition and event.saga_id == saga_id:
            return event
    time = record.time
    if definition.time:
        time = record_time(first_present(definition.time, record, value), time)
    event = Event(definition, saga_id, record, value, time)
    events.append(event)
    return event


def _saga_id(fields: tuple[Field, ...], record: Record, value: Any) -> str:
    """Read a saga's id from the first field that is present, or raise `UnreadableError`."""
    raw_id = first_present(fields, record, value)
    saga_id = text_of(raw_id)
    if saga_id is None:
        paths = " or ".join(field.path for field in fields)
        problem = "missing" if raw_id is None else "an object or a list"
        raise UnreadableError(f"its saga id ({paths}) is {problem}")
    if len(saga_id) > MAX_ID_LENGTH:
        raise UnreadableError(f"its saga id has {len(saga_id):,} characters, and the limit is {MAX_ID_LENGTH}")
    return saga_id


def _alias(routes: tuple[Route, ...], record: Record, value: Any, saga_id: str) -> str | None:
    """Return the other id that the record gives its saga, if it gives a usable one."""
    alias_fields = (route.match.alias for route in routes if route.match.alias)
    alias = text_of(first_present(alias_fields, record, value))
    return alias if alias and alias != saga_id and len(alias) <= MAX_ID_LENGTH else None
