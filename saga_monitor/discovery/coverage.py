"""Replays traffic against definitions, counts what matched, and keeps enough examples to explain what did not."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from saga_monitor.discovery.histories import Examples, History
from saga_monitor.discovery.near_misses import is_redacted, shown_text
from saga_monitor.discovery.records import FlatRecord, flatten
from saga_monitor.discovery.related_topics import RelatedTopic, related_topics
from saga_monitor.discovery.undecoded import Undecoded, undecoded_parts
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Match
from saga_monitor.domain.event import Event, MatchResult
from saga_monitor.domain.fields import Field, first_single
from saga_monitor.domain.fold import fold
from saga_monitor.domain.letters import FoldedLetter
from saga_monitor.domain.record import Record
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.shape import ENDED_STATES
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import text_of
from saga_monitor.domain.verdict import Verdict, judge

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


@dataclass(frozen=True, eq=False)
class JudgedSaga:
    history: History
    verdict: Verdict
    summary: Summary
    letters: list[FoldedLetter]

    @property
    def has_ended(self) -> bool:
        return self.verdict.state in ENDED_STATES

    @property
    def is_completed(self) -> bool:
        return self.verdict.state == SagaState.COMPLETED


class Coverage:
    """What a catalog of definitions makes of some traffic. The records are read once, by the constructor."""

    def __init__(self, catalog: Catalog, records: Iterable[Record], now: Micros) -> None:
        self.catalog = catalog
        self.redacted_paths = {field.path for definition in catalog.definitions.values() for field in definition.redact}
        self.topic_counts: Counter[str] = Counter()
        self.events_by_match: dict[MatchKey, list[Event]] = defaultdict(list)
        self.unmatched: RecordGroups = {}
        self.unreadable: RecordGroups = {}
        self.undecoded: dict[Undecoded, Counter[str]] = defaultdict(Counter)
        """How many records of each topic have a binary key or value that could not be decoded."""
        self.undecoded_outcomes: Counter[str] = Counter()
        """What became of those records. One whose key is enough can still be matched."""
        self.letter_records: list[Record] = []
        """Every record that is a dead letter, whether or not it fits a saga."""
        self.last_time: Micros = 0
        """When the traffic ends."""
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
        self.histories: dict[str, list[History]] = {name: [] for name in catalog.definitions}
        """By saga type, the oldest first. It includes the ids that have records but no signal, and so no saga yet."""
        for (saga_type, saga_id), run, events in self.replay.runs():
            self.histories[saga_type].append(History(saga_id, events, run))
        for histories in self.histories.values():
            histories.sort(key=lambda history: (history.first_time, history.saga_id))
        self.sagas = {name: list(_judged(histories, now)) for name, histories in self.histories.items()}

    def examples(self, topic: str) -> list[FlatRecord]:
        """Return some records of the topic, the unmatched ones first."""
        return [*self._other_examples[topic], *self._matched_examples[topic]]

    def topics_with_saga_ids(self, records: Iterable[FlatRecord]) -> list[tuple[str, RelatedTopic]]:
        """Return the topics of these records that hold the ids of a saga type, each after that type's name."""
        records = list(records)
        related = []
        for name, definition in self.catalog.definitions.items() if records else ():
            sagas = {history.saga_id.lower(): history for history in self.histories[name]}
            subjects = [name, *(field.path for field in definition.id)]
            related += [(name, topic) for topic in related_topics(sagas, subjects, records)]
        return related

    @cached_property
    def unnamed_related_topics(self) -> list[RelatedTopic]:
        """The topics that no definition names, though they hold the sagas' ids."""
        unnamed = self.topic_counts.keys() - self.catalog.topics
        records = (record for topic in unnamed for record in self._other_examples[topic])
        return [topic for _, topic in self.topics_with_saga_ids(records)]

    @cached_property
    def unmatched_by_saga_id(self) -> dict[str, list[FlatRecord]]:
        """Examples of the records that are in no saga, by the saga's id that they hold."""
        by_id = defaultdict(list)
        for related in self.unnamed_related_topics:
            for record in related.holding:
                by_id[record.fields[related.path] or ""].append(record)
        for definition in self.catalog.definitions.values():
            for record in (record for topic in definition.topics for record in self._other_examples[topic]):
                if saga_id := text_of(first_single(definition.id, record.raw, record.value)):
                    by_id[saga_id].append(record)
        return dict(by_id)

    def _observe(self, record: Record) -> Record:
        """Count a record on its way to the replay, and return it unchanged."""
        result = self.catalog.read(record)
        self.topic_counts[record.topic] += 1
        self.last_time = max(self.last_time, record.time)
        self._count_undecoded(result)
        if result.original:
            self.letter_records.append(record)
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

    def _count_undecoded(self, result: MatchResult) -> None:
        record = result.record
        # A dead letter is often one just because nobody could decode it.
        if record.topic in self.catalog.letter_topics:
            return
        has_value = any(event.value is not None for event in result.events)
        if parts := undecoded_parts(record, self.catalog.decode, has_value=has_value):
            self.undecoded_outcomes[result.outcome] += 1
            for part in parts:
                self.undecoded[part][record.topic] += 1

    def _describe_unmatched(self, record: Record) -> str:
        """Describe a record by the fields that its topic's matches test."""
        tested = sorted(self._tested_fields.get(record.topic, ()), key=lambda field: field.path)
        if not tested:
            return ""
        flat_record = flatten(record, self.catalog.decode)
        return ", ".join(self._describe_field(flat_record, field) for field in tested)

    def _describe_field(self, record: FlatRecord, field: Field) -> str:
        value = record.read(field)
        if value is None:
            return f"no {field.path}"
        if value in ([], {}):
            return f"empty {field.path}"
        text = shown_text(value)
        is_compared = field in self._compared_fields[record.topic]
        if text is None or not is_compared or is_redacted(field.path, self.redacted_paths):
            return f"has {field.path}"
        return f"{field.path}: {Examples(self.catalog, [record.raw]).value(text)}"


def _judged(histories: list[History], now: Micros) -> Iterator[JudgedSaga]:
    for history in histories:
        summary, letters = fold(history.definition, history.saga_id, history.events)
        if verdict := judge(history.definition, summary, now):
            yield JudgedSaga(history, verdict, summary, letters)


def _add_to_group(groups: RecordGroups, record: Record, key: str, description: str) -> None:
    if len(groups) >= _MAX_GROUPS and (record.topic, key) not in groups:
        key = description = "other kinds"
    groups.setdefault((record.topic, key), RecordGroup(record, description)).count += 1
