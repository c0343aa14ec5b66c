"""Replays traffic against definitions, counts what matched, and keeps enough examples to explain what did not."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from saga_monitor.discovery.near_misses import is_redacted, quote
from saga_monitor.discovery.records import FlatRecord, flatten
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Match
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Record
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.times import Micros

MatchKey = tuple[str, str, Match]
"""A saga type, one of its signals, and a match of that signal."""

# These bound the memory that a large dump takes: the matched and the other examples of each topic, and the groups.
_MAX_EXAMPLES = 300
_MAX_GROUPS = 1000


@dataclass
class RecordGroup:
    """The records of one topic that are unmatched, or unreadable, in the same way."""

    first: Record
    description: str
    count: int = 0


RecordGroups = dict[tuple[str, str], RecordGroup]
"""By topic and by what the records have in common."""


class Coverage:
    """What a catalog of definitions makes of some traffic. The records are read once, by the constructor."""

    def __init__(self, catalog: Catalog, records: Iterable[Record], now: Micros) -> None:
        self.catalog = catalog
        self.redacted_paths = {field.path for definition in catalog.definitions.values() for field in definition.redact}
        self.topic_counts: Counter[str] = Counter()
        self.events_by_match: dict[MatchKey, list[Event]] = defaultdict(list)
        self.unmatched: RecordGroups = {}
        self.unreadable: RecordGroups = {}
        self._matched_examples: dict[str, list[FlatRecord]] = defaultdict(list)
        self._other_examples: dict[str, list[FlatRecord]] = defaultdict(list)
        self._tested_fields: dict[str, set[Field]] = defaultdict(set)
        """By topic, the fields in any match's `where`, `has` or `lacks`."""
        self._compared_fields: dict[str, set[Field]] = defaultdict(set)
        """By topic, the fields in any match's `where`."""
        for definition in catalog.definitions.values():
            for _, _, match in definition.matches():
                self._tested_fields[match.topic] |= match.tested_fields
                self._compared_fields[match.topic] |= {condition.field for condition in match.where}
        self.replay = Replay(catalog, map(self._observe, records))
        self.sagas: list[dict[str, Any]] = list(self.replay.sagas(now))

    def examples(self, topic: str) -> list[FlatRecord]:
        """Return some records of the topic, the unmatched ones first."""
        return [*self._other_examples[topic], *self._matched_examples[topic]]

    def _observe(self, record: Record) -> Record:
        """Count a record on its way to the replay, and return it unchanged."""
        result = self.catalog.read(record)
        self.topic_counts[record.topic] += 1
        examples = self._matched_examples if result.outcome == "matched" else self._other_examples
        if len(examples[record.topic]) < _MAX_EXAMPLES:
            examples[record.topic].append(flatten(record, self.catalog.decode))
        for event in result.events:
            for route in event.routes:
                self.events_by_match[event.definition.name, route.signal, route.match].append(event)
        if result.outcome == "unreadable":
            reason_without_numbers = re.sub(r"\d+", "", result.reason)
            _add_to_group(self.unreadable, record, reason_without_numbers, result.reason)
        elif result.outcome == "unmatched":
            description = self._describe_unmatched(record)
            _add_to_group(self.unmatched, record, description, description)
        return record

    def _describe_unmatched(self, record: Record) -> str:
        """Describe a record by the fields that its topic's matches test."""
        tested = sorted(self._tested_fields.get(record.topic, ()), key=lambda field: field.path)
        if not tested:
            return ""
        flat_record = flatten(record, self.catalog.decode)
        return ", ".join(self._describe_field(flat_record, field) for field in tested)

    def _describe_field(self, record: FlatRecord, field: Field) -> str:
        if record.read(field) is None:
            return f"no {field.path}"
        text = record.text(field)
        is_compared = field in self._compared_fields[record.topic]
        if text is None or not is_compared or is_redacted(field.path, self.redacted_paths):
            return f"has {field.path}"
        return f"{field.path}: {quote(text)}"


def _add_to_group(groups: RecordGroups, record: Record, key: str, description: str) -> None:
    if len(groups) >= _MAX_GROUPS and (record.topic, key) not in groups:
        key = description = "other kinds"
    groups.setdefault((record.topic, key), RecordGroup(record, description)).count += 1
