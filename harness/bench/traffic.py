"""The demo's mix of sagas, made straight from its definitions, far faster than its services could."""

import heapq
import json
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Header
from saga_monitor.domain.times import MILLISECOND, Micros, iso

DEFINITIONS = Path(__file__).parents[2] / "participants" / "definitions"
PARTITIONS = 3
RECORDS_A_SAGA = 7.6

# Of every hundred sagas. Five letters to a hundred give the 50,000 that a million sagas are measured with.
_FATES = {"completes": 79, "rolls back": 15, "hangs": 1, "is dead-lettered": 5}
_ERRORS = ("503 from the provider", "Connection to db-{0}:5432 timed out after 30{0} ms", "Account {0} is locked")


class Message(NamedTuple):
    time: Micros
    topic: str
    partition: int
    key: bytes
    value: bytes
    headers: tuple[Header, ...]


class Traffic:
    def __init__(self, seed: int) -> None:
        self._random = Random(seed)
        self.definitions = load_definitions(DEFINITIONS)
        self.topics = sorted({topic for definition in self.definitions for topic in definition.topics})

    def messages(self, sagas: int, first_start: Micros, spacing: Micros) -> Iterator[Message]:
        """In order of time, so that many sagas are under way at once."""
        under_way: list[Message] = []
        for number in range(sagas):
            start = first_start + number * spacing
            for message in self._saga(self.definitions[number % len(self.definitions)], start):
                heapq.heappush(under_way, message)
            while under_way and under_way[0].time <= start:
                yield heapq.heappop(under_way)
        yield from sorted(under_way)

    def message(self, definition: Definition, match: Match, saga_id: str, time: Micros) -> Message:
        value: dict[str, Any] = {"amount": "120.50", "items": [{"sku": "A-1", "quantity": 2}]}
        headers: dict[str, str] = {}

        def put(field: Field | None, text: str) -> None:
            if field and field.header:
                headers[field.header] = text
            elif field:
                *parents, name = field.path.split(".")
                place = value
                for parent in parents:
                    place = place.setdefault(parent, {})
                place[name] = text

        put(definition.id[0], saga_id)
        put(next(iter(definition.time), None), iso(time))
        for index, field in enumerate((*definition.search, *definition.redact)):
            put(field, f"{field.path[:3]}{index}-{saga_id[::-1]}")
        for condition in match.where:
            put(condition.field, min(condition.values))
        put(match.result, self._uuid())
        put(match.error, "Refused by the provider")
        key = saga_id.encode()
        pairs = tuple((name, text.encode()) for name, text in headers.items())
        return Message(time, match.topic, zlib.crc32(key) % PARTITIONS, key, json.dumps(value).encode(), pairs)

    def _saga(self, definition: Definition, time: Micros) -> list[Message]:
        [fate] = self._random.choices(list(_FATES), list(_FATES.values()))
        saga_id, messages = self._uuid(), []
        script = self._script(definition, fate)
        for match in script:
            messages.append(self.message(definition, match, saga_id, time))
            time += self._random.randrange(5, 150) * MILLISECOND
        if fate == "is dead-lettered":
            messages.append(self._letter(definition, messages[-1], time))
        return messages

    def _script(self, definition: Definition, fate: str) -> list[Match]:
        steps = list(definition.steps.values())
        forward = [step.signals[each][0] for step in steps for each in ("started", "completed") if each in step.signals]
        if fate == "completes":
            return [*forward, *definition.completed[:1]]
        if fate == "hangs":
            return forward[: len(forward) // 2]
        *done, last = steps
        script = [*forward[:-1], last.signals["failed"][0]]
        undo = [
            step.signals[each][0]
            for step in reversed(done)
            for each in ("compensating", "compensated")
            if each in step.signals
        ]
        if fate == "is dead-lettered":
            return script + undo[: any("compensating" in step.signals for step in done)]
        return [*script, *undo, *definition.failed[:1]]

    def _letter(self, definition: Definition, original: Message, time: Micros) -> Message:
        source, value = definition.dead_letters[0], json.loads(original.value)
        if source.original_topic and source.original_value:
            value = {source.original_topic.path: original.topic, source.original_value.path: value}
        if source.error:
            value[source.error.path] = self._random.choice(_ERRORS).format(self._random.randrange(10, 99))
        return original._replace(time=time, topic=source.topic, value=json.dumps(value).encode())

    def _uuid(self) -> str:
        return str(uuid.UUID(int=self._random.getrandbits(128), version=4))
