"""Matches records to sagas under a set of definitions."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from saga_monitor.domain.definition import Definition, LetterSource
from saga_monitor.domain.event import Event, MatchResult, Original
from saga_monitor.domain.fields import Field, first_single, open_envelope
from saga_monitor.domain.ids import MAX_ID_LENGTH as MAX_ID_LENGTH  # Scripts import it from here.
from saga_monitor.domain.ids import read_alias, read_saga_id
from saga_monitor.domain.keys import AVRO, with_decoded_key
from saga_monitor.domain.originals import unwrap
from saga_monitor.domain.patterns import PatternTimeoutError
from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.routes import Route, routes_of
from saga_monitor.domain.same_record import is_same_record
from saga_monitor.domain.spellings import fold_id
from saga_monitor.domain.times import stated_time
from saga_monitor.domain.topic_matcher import TopicMatcher, needed_fields
from saga_monitor.domain.values import MAX_VALUE_BYTES, Decoder, PastLimitError, decode_json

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
        self._avro_key_topics = frozenset(
            topic
            for definition in self.definitions.values()
            if _has_avro_key(definition)
            for topic in definition.topics
        )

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
                if any(each.key == holder.key for each in events):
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

    def with_decoded_key(self, record: Record) -> Record:
        """Return the record with its key ready for fields to read, where its topic has `key_format: avro`.

        Raises `DecoderUnavailableError`.
        """
        return with_decoded_key(record, self.decode) if record.topic in self._avro_key_topics else record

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
        if self._avro_key_topics:
            record = self.with_decoded_key(record)
        try:
            targets = matcher.targets(record, value, readable)
            key_problems = matcher.key_problems(record, value, readable) if matcher.key_fields else None
        except PatternTimeoutError as error:
            return events, str(error)
        if key_problems:
            targets = [target for target in targets if target.definition not in key_problems]
            problem = next(f"it may fit {definition.name}, but {cause}" for definition, cause in key_problems.items())
        for definition, id_fields, routes in targets:
            try:
                saga_id = read_saga_id(id_fields, record, value)
            except UnreadableError as error:
                problem = f"it fits {definition.name}, but {error}"
                continue
            event = _event_for(events, definition, saga_id, record, value, has_routes=True)
            event.routes += routes
            if definition.renames:
                event.alias = event.alias or read_alias(routes, record, value, saga_id)
        return events, problem

    def _read_letter(self, record: Record, value: Any, problem: str, events: list[Event]) -> MatchResult:
        """Match a record on a dead-letter topic: unwrap its original, and attach that to its saga's event.

        An inline letter on a shared topic is offered to every saga type that declares the topic. A letter that fits
        no saga is returned as an orphan. A tombstone that names no origin only clears an earlier letter's key.
        """
        sources = self._letter_sources[record.topic]
        record_with_key = self.with_decoded_key(record)
        orphan = None
        for definition, source in sources.items():
            original = unwrap(source, record_with_key, value, problem, self._decode_value)
            if record.value is None and original.topic is None:
                continue
            id_fields = self._id_fields.get(original.topic or "", ())
            original = replace(original, record=self.with_decoded_key(original.record), id_fields=id_fields)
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
                saga_id = read_saga_id((*declarer.id, *id_overrides), original.record, original.value)
            except UnreadableError:
                return []
            return [(declarer, saga_id, ())]
        matched, _ = self._match(original.record, original.value, original.value is not None)
        own = [event for event in matched if event.definition is declarer]
        declarers = self._letter_sources[original.source.topic]
        foreign = [] if any(event.definition in declarers for event in matched) else matched
        return [(event.definition, event.saga_id, event.routes) for event in (own or foreign)[:1]]


def _has_avro_key(definition: Definition) -> bool:
    """Say whether the definition has `key_format: avro`, and any field to read in the key."""
    fields = [*definition.id, *definition.time, *definition.search, *definition.redact, *definition.attribute_fields]
    for route in routes_of(definition):
        fields += [*route.match.id, *needed_fields(route), *filter(None, [route.match.error])]
    return any(part.key_format == AVRO for field in fields for part in field.parts)


def _event_for(
    events: list[Event], definition: Definition, saga_id: str, record: Record, value: Any, has_routes: bool = False
) -> Event:
    """Return the saga's event from `events`, first adding one if it has none.

    A record with no routes is only a dead letter, of which no `time` field is expected.
    """
    for event in events:
        if event.definition is definition and fold_id(event.saga_id) == fold_id(saga_id):
            return event
    event = Event(definition, saga_id, record, value, record.time)
    if definition.time:
        event.time, problem = stated_time(first_single(definition.time, record, value), record.time)
        if problem and has_routes:
            event.time_problem = problem
    events.append(event)
    return event
