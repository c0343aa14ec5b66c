"""Generates the demo's mix of sagas straight from its definitions, far faster than its services could."""

import hashlib
import heapq
import json
import uuid
import zlib
from collections.abc import Iterator
from itertools import cycle
from random import Random
from typing import Any, NamedTuple

from participants.catalog import BASIC_SAGAS
from participants.settings import DEFINITIONS
from saga_monitor.config.definition_files import load_definitions
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Header
from saga_monitor.domain.times import MILLISECOND, Micros, iso

DEFINITION_FILES = sorted(DEFINITIONS / f"{name}.yaml" for name in BASIC_SAGAS)
PARTITIONS = 3
# This is the mean over the mix below.
RECORDS_A_SAGA = 7.6

# These are percentages. Five letters to a hundred give the 50,000 that a million sagas are measured with.
_OUTCOME_WEIGHTS = {"completes": 79, "rolls back": 15, "hangs": 1, "is dead-lettered": 5}
_ERRORS = ("503 from the provider", "Connection to db-{0}:5432 timed out after 30{0} ms", "Account {0} is locked")
_FAILURES = ("Refused by the provider", "Refused by the provider", "Limit of {0} exceeded", "Account {0} is closed")
_CURRENCIES = ("EUR", "EUR", "USD", "GBP")
# How many values each of a definition's dimensions has, in turn. The second has very many, as a merchant's id does.
_DIMENSION_SIZES = (8, 20_000, 12)
# This share of the sagas that do not complete has one value of the first dimension, so summaries have a cause to find.
_SHARE_WITH_CAUSE = 0.5


class Message(NamedTuple):
    """A record to be produced. `time` comes first, so that messages sort by it."""

    time: Micros
    topic: str
    partition: int
    key: bytes
    value: bytes
    headers: tuple[Header, ...]

    @property
    def size(self) -> int:
        """The bytes of its key, value and headers."""
        return len(self.key) + len(self.value) + sum(len(name) + len(value or b"") for name, value in self.headers)


def _drawn(saga_id: str, purpose: str, choices: int) -> int:
    """Draw a number below `choices` that is the same for all of a saga's records."""
    return int.from_bytes(hashlib.blake2s(f"{purpose} {saga_id}".encode(), digest_size=4).digest()) % choices


def _attributes(definition: Definition, saga_id: str) -> Iterator[tuple[Field | None, str]]:
    """Yield a saga's dimensions, amount and currency, each after its field."""
    for field, size in zip(definition.dimensions, cycle(_DIMENSION_SIZES)):
        if field not in definition.search:
            yield field, f"{field.path.rpartition('.')[2]}-{_drawn(saga_id, field.path, size)}"
    if source := definition.amount:
        cents = _drawn(saga_id, "amount", 100_000)
        yield source.field, str(cents) if source.minor_units else f"{cents // 100}.{cents % 100:02}"
        yield source.currency, _CURRENCIES[_drawn(saga_id, "currency", len(_CURRENCIES))]


class Traffic:
    """A repeatable source of sagas of the demo's basic types."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed)
        self.definitions = [definition for file in DEFINITION_FILES for definition in load_definitions(file)]
        self.topics = sorted({topic for definition in self.definitions for topic in definition.topics})

    def messages(self, sagas: int, first_start: Micros, spacing: Micros) -> Iterator[Message]:
        """Yield the messages of sagas that start `spacing` apart, in order of time, so that many run at once."""
        pending: list[Message] = []
        for number in range(sagas):
            start = first_start + number * spacing
            for message in self._saga(self.definitions[number % len(self.definitions)], start):
                heapq.heappush(pending, message)
            while pending and pending[0].time <= start:
                yield heapq.heappop(pending)
        yield from sorted(pending)

    def message(self, definition: Definition, match: Match, saga_id: str, time: Micros) -> Message:
        """Build a message that fits the match, with every field that the definition reads."""
        value: dict[str, Any] = {"amount": "120.50", "items": [{"sku": "A-1", "quantity": 2}]}
        headers: dict[str, str] = {}

        def set_field(field: Field | None, text: str) -> None:
            if field and field.header:
                headers[field.header] = text
            elif field:
                *parents, name = field.path.split(".")
                container = value
                for parent in parents:
                    container = container.setdefault(parent, {})
                container[name] = text

        set_field(definition.id[0], saga_id)
        set_field(next(iter(definition.time), None), iso(time))
        for index, field in enumerate((*definition.search, *definition.redact)):
            set_field(field, f"{field.path[:3]}{index}-{saga_id[::-1]}")
        for attribute in _attributes(definition, saga_id):
            set_field(*attribute)
        for condition in match.where:
            set_field(condition.field, min(condition.values))
        set_field(match.result, self._uuid())
        set_field(match.error, _FAILURES[_drawn(saga_id, "error", len(_FAILURES))].format(_drawn(saga_id, "n", 1000)))
        key = saga_id.encode()
        pairs = tuple((name, text.encode()) for name, text in headers.items())
        return Message(time, match.topic, zlib.crc32(key) % PARTITIONS, key, json.dumps(value).encode(), pairs)

    def _saga(self, definition: Definition, time: Micros) -> list[Message]:
        [outcome] = self._random.choices(list(_OUTCOME_WEIGHTS), list(_OUTCOME_WEIGHTS.values()))
        saga_id = self._uuid()
        if outcome != "completes" and definition.dimensions and self._random.random() < _SHARE_WITH_CAUSE:
            while _drawn(saga_id, definition.dimensions[0].path, _DIMENSION_SIZES[0]):
                saga_id = self._uuid()
        messages = []
        script = self._script(definition, outcome)
        for match in script:
            messages.append(self.message(definition, match, saga_id, time))
            time += self._random.randrange(5, 150) * MILLISECOND
        if outcome == "is dead-lettered":
            messages.append(self._letter(definition, messages[-1], time))
        return messages

    def _script(self, definition: Definition, outcome: str) -> list[Match]:
        """Return the matches that a saga with this outcome fires, in order. It is always the last step that fails."""
        steps = list(definition.steps.values())
        forward = [
            step.signals[signal][0] for step in steps for signal in ("started", "completed") if signal in step.signals
        ]
        if outcome == "completes":
            return [*forward, *definition.completed[:1]]
        if outcome == "hangs":
            return forward[: len(forward) // 2]
        *done, last = steps
        script = [*forward[:-1], last.signals["failed"][0]]
        compensations = [
            step.signals[signal][0]
            for step in reversed(done)
            for signal in ("compensating", "compensated")
            if signal in step.signals
        ]
        if outcome == "is dead-lettered":
            # The last message is the one that is dead-lettered: the first compensating command, if there is any.
            has_commands = any("compensating" in step.signals for step in done)
            return script + compensations[:1] if has_commands else script
        return [*script, *compensations, *definition.failed[:1]]

    def _letter(self, definition: Definition, original: Message, time: Micros) -> Message:
        """Build the dead letter of a message, in the format of the definition's first source."""
        source = definition.dead_letters[0]
        value = json.loads(original.value)
        if source.original_topic and source.original_value:
            value = {source.original_topic.path: original.topic, source.original_value.path: value}
        if source.error:
            value[source.error.path] = self._random.choice(_ERRORS).format(self._random.randrange(10, 99))
        return original._replace(time=time, topic=source.topic, value=json.dumps(value).encode())

    def _uuid(self) -> str:
        return str(uuid.UUID(int=self._random.getrandbits(128), version=4))
