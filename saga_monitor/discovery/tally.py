"""Counts what definitions make of some traffic, and keeps enough examples to say why."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from saga_monitor.discovery.near_misses import is_hidden, shown
from saga_monitor.discovery.sightings import Sighting, sight
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Match
from saga_monitor.domain.event import Event, MatchResult
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Record
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.times import Micros

MatchKey = tuple[str, str, Match]
"""A saga type, a signal and a match of it."""

_EXAMPLES = 300
_MOST_GROUPS = 1000


@dataclass
class Group:
    """Records that went wrong in the same way."""

    first: Record
    description: str
    count: int = 0


class Tally:
    def __init__(self, catalog: Catalog, records: Iterable[Record], now: Micros) -> None:
        self.catalog = catalog
        self.hidden = {field.path for each in catalog.definitions.values() for field in each.redact}
        self.topics: Counter[str] = Counter()
        self.fired: dict[MatchKey, list[Event]] = defaultdict(list)
        self.unmatched: dict[tuple[str, str], Group] = {}
        self.unreadable: dict[tuple[str, str], Group] = {}
        self._examples: dict[tuple[str, bool], list[Sighting]] = defaultdict(list)
        self._tested: dict[str, set[Field]] = defaultdict(set)
        self._compared: dict[str, set[Field]] = defaultdict(set)
        for definition in catalog.definitions.values():
            for _, _, match in definition.matches():
                self._tested[match.topic] |= match.tested_fields
                self._compared[match.topic] |= {condition.field for condition in match.where}
        self.replay = Replay(catalog, map(self._note, records))
        self.sagas: list[dict[str, Any]] = list(self.replay.sagas(now))

    def examples(self, topic: str) -> list[Sighting]:
        """Some records of the topic, the unmatched ones first."""
        return [*self._examples[topic, False], *self._examples[topic, True]]

    def _note(self, record: Record) -> Record:
        reading = self.catalog.read(record)
        self.topics[record.topic] += 1
        examples = self._examples[record.topic, reading.outcome == "matched"]
        if len(examples) < _EXAMPLES:
            examples.append(sight(record, self.catalog.decode))
        for event in reading.events:
            for route in event.routes:
                self.fired[event.definition.name, route.signal, route.match].append(event)
        if reading.outcome == "unreadable":
            _count(self.unreadable, record, re.sub(r"\d+", "", reading.reason), reading.reason)
        elif reading.outcome == "unmatched":
            kind = self._kind_of(reading)
            _count(self.unmatched, record, kind, kind)
        return record

    def _kind_of(self, reading: MatchResult) -> str:
        """An unmatched record in the terms of its topic's matches."""
        tested = sorted(self._tested.get(reading.record.topic, ()), key=lambda field: field.path)
        if not tested:
            return ""
        sighting = sight(reading.record, self.catalog.decode)
        parts = []
        for field in tested:
            text = sighting.text(field)
            if sighting.read(field) is None:
                parts.append(f"no {field.path}")
            elif (
                text is None or is_hidden(field.path, self.hidden) or field not in self._compared[reading.record.topic]
            ):
                parts.append(f"has {field.path}")
            else:
                parts.append(f"{field.path}: {shown(text)}")
        return ", ".join(parts)


def _count(groups: dict[tuple[str, str], Group], record: Record, key: str, description: str) -> None:
    if len(groups) >= _MOST_GROUPS and (record.topic, key) not in groups:
        key = description = "other kinds"
    groups.setdefault((record.topic, key), Group(record, description)).count += 1
