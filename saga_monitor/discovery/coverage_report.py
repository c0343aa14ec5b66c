"""Writes the report of `check` and `discover`: how well definitions fit some traffic, and where they do not."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from saga_monitor.discovery import near_misses
from saga_monitor.discovery.coverage import Coverage, RecordGroup
from saga_monitor.discovery.records import FlatRecord
from saga_monitor.discovery.stats import MAJORITY, fraction
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field, first_present
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import DAY, parse_instant

# This keeps a section to one screen.
_MAX_LINES = 25
# Fewer ids may link nothing just because the sample cut their sagas short.
_MIN_UNLINKED_IDS = 3


@dataclass(frozen=True)
class Section:
    """A titled list of problems."""

    title: str
    lines: list[str]


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 step" or "1,200 records"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def summary(coverage: Coverage) -> list[str]:
    """Return one line on the records, and one on the sagas of each type."""
    outcomes = coverage.replay.outcomes
    percent_matched = 100 * outcomes["matched"] // max(outcomes.total(), 1)
    records_line = (
        f"{counted(outcomes.total(), 'record')}: {outcomes['matched']:,} matched ({percent_matched}%), "
        f"{outcomes['unmatched']:,} unmatched, {outcomes['unreadable']:,} unreadable"
    )
    return [records_line, *(_saga_type_summary(coverage, name) for name in coverage.catalog.definitions)]


def _saga_type_summary(coverage: Coverage, name: str) -> str:
    sagas = [saga for saga in coverage.sagas if saga["type"] == name]
    states = Counter(saga["state"] for saga in sagas)
    findings = Counter(finding for saga in sagas for finding in saga["findings"])
    line = f"{name}: {counted(len(sagas), 'saga')}"
    if sagas:
        by_state = ", ".join(f"{states[state]:,} {state}" for state in SagaState if states[state])
        without_findings = sum(not saga["findings"] for saga in sagas)
        line += f" ({by_state}), {without_findings:,} explained with no finding"
    if findings:
        line += "; findings: " + ", ".join(f"{count:,} {finding}" for finding, count in sorted(findings.items()))
    return line


def definition_problems(coverage: Coverage) -> list[Section]:
    """Report the parts of the definitions that the traffic does not bear out. Empty sections are left out."""

    def section(title: str, check: Callable[[Coverage, Definition], Iterator[str]]) -> Section:
        definitions = coverage.catalog.definitions.values()
        return Section(title, [line for definition in definitions for line in check(coverage, definition)])

    return _not_empty(
        section("Matches that never fire", _unused_matches),
        section("Fields that never appear", _absent_fields),
        section("Ids that tie nothing together", _unlinked_ids),
    )


def unassigned_records(coverage: Coverage) -> list[Section]:
    """Report the records that are in no saga. Empty sections are left out."""
    saga_ids = {saga_id for _, saga_id in coverage.replay.histories}
    unmatched = [(group, _explain_unmatched(coverage, group, saga_ids)) for group in coverage.unmatched.values()]
    unreadable = [(group, group.description) for group in coverage.unreadable.values()]
    orphan_lines = []
    if orphans := len(coverage.replay.stray_letters):
        advice = "check each source's format, and that a match fits the original"
        orphan_lines.append(f"{counted(orphans, 'letter')}: {advice}")
    return _not_empty(
        Section("Records that nothing matches", _group_lines(unmatched)),
        Section("Unreadable records", _group_lines(unreadable)),
        Section("Dead letters that fit no saga", orphan_lines),
    )


def _not_empty(*sections: Section) -> list[Section]:
    return [section for section in sections if section.lines]


def _explain_unmatched(coverage: Coverage, group: RecordGroup, saga_ids: set[str]) -> str:
    topic = group.first.topic
    if topic in coverage.catalog.topics:
        return f"with {group.description}"
    with_saga_id = fraction(not saga_ids.isdisjoint(record.fields.values()) for record in coverage.examples(topic))
    if with_saga_id > MAJORITY:
        return "no definition names this topic, but its records hold the sagas' ids"
    return "no definition names this topic"


def _group_lines(explained: list[tuple[RecordGroup, str]]) -> list[str]:
    """Write a line for each group and its explanation, the largest groups first."""
    ordered = sorted(explained, key=lambda pair: (-pair[0].count, pair[0].first.topic, pair[1]))
    lines = [
        f"{group.first.topic}: {counted(group.count, 'record')}, {explanation} "
        f"(first at partition {group.first.partition}, offset {group.first.offset})"
        for group, explanation in ordered[:_MAX_LINES]
    ]
    if len(ordered) > _MAX_LINES:
        lines.append(f"and {len(ordered) - _MAX_LINES:,} more kinds")
    return lines


def _location(definition: Definition, step: str, signal: str) -> str:
    """Say where a match is in its definition. `step` is empty for a signal of the saga itself."""
    return f"{definition.name}: step {step}, {signal}" if step else f"{definition.name}: {signal}"


def _unused_matches(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report the matches that no record fired, and the dead-letter topics that look misspelt."""
    unknown_topics = coverage.topic_counts.keys() - coverage.catalog.topics
    for step, signal, match in definition.matches():
        if (definition.name, signal, match) not in coverage.events_by_match:
            explanation = _explain_unused_match(coverage, definition, match, unknown_topics)
            yield f"{_location(definition, step, signal)}: {explanation}"
    for source in definition.dead_letters:
        # No dead letters is good news, unless a topic of nearly that name has some.
        if source.topic not in coverage.topic_counts and near_misses.closest(source.topic, unknown_topics):
            yield f"{definition.name}: dead_letters: {near_misses.explain_empty_topic(source.topic, unknown_topics)}"


def _explain_unused_match(coverage: Coverage, definition: Definition, match: Match, unknown_topics: set[str]) -> str:
    examples = coverage.examples(match.topic)
    if not examples:
        return near_misses.explain_empty_topic(match.topic, unknown_topics, coverage.topic_counts)
    id_fields = match.id or definition.id
    has_fields = any(record.fields for record in examples)
    if has_fields and all(first_present(id_fields, record.raw, record.value) is None for record in examples):
        paths = " or ".join(field.path for field in id_fields)
        return f"No record on {match.topic} has the id {paths}.{near_misses.suggest_field(id_fields[0], examples)}"
    total = counted(coverage.topic_counts[match.topic], "record")
    nearest_miss = near_misses.explain_nearest_miss(match, examples, coverage.redacted_paths)
    return f"Of {total} on {match.topic}, none fits. {nearest_miss}"


def _absent_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report the fields that the definition reads and no record has."""
    yield from _absent_saga_fields(coverage, definition)
    yield from _absent_match_fields(coverage, definition)
    yield from _absent_dead_letter_fields(coverage, definition)


def _histories_of(coverage: Coverage, definition: Definition) -> list[list[Event]]:
    """Return the events of each saga of one type."""
    return [list(history) for (name, _), history in coverage.replay.histories.items() if name == definition.name]


def _absent_saga_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    events = [event for history in _histories_of(coverage, definition) for event in history]
    if not events:
        return
    examples = [record for topic in sorted(definition.topics) for record in coverage.examples(topic)]
    example_paths = {path for record in examples for path in record.fields}
    for key, fields in (("time", definition.time), ("search", definition.search), ("redact", definition.redact)):
        for field in fields:
            # A field under `redact` applies at any depth.
            if key == "redact" and any(near_misses.is_redacted(path, [field.path]) for path in example_paths):
                continue
            yield from _report_if_absent(f"{definition.name}: {key}", field, events, examples)
    if _has_only_implausible_times(definition, events):
        yield f"{definition.name}: time: no value is a time that can be believed, so the Kafka time stands in."


def _absent_match_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    for step, signal, match in definition.matches():
        events = coverage.events_by_match.get((definition.name, signal, match))
        for key, field in (("error", match.error), ("result", match.result), ("alias", match.alias)):
            if field and events:
                location = f"{_location(definition, step, signal)}, {key}"
                yield from _report_if_absent(location, field, events, coverage.examples(match.topic))


def _absent_dead_letter_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    for source in definition.dead_letters:
        letters = coverage.examples(source.topic)
        for field in filter(None, (source.original_topic, source.original_value, source.error, *source.added)):
            if letters and all(letter.read(field) is None for letter in letters):
                hint = near_misses.suggest_field(field, letters)
                yield f"{definition.name}: dead_letters: no record on {source.topic} has {field.path}.{hint}"


def _has_only_implausible_times(definition: Definition, events: list[Event]) -> bool:
    """Tell whether the `time` field has values, and each is no instant or is over a day ahead of Kafka's clock."""
    has_values = False
    for event in events:
        value = first_present(definition.time, event.record, event.value)
        if value is None:
            continue
        has_values = True
        instant = parse_instant(value)
        if instant and instant <= event.record.time + DAY:
            return False
    return has_values


def _report_if_absent(location: str, field: Field, events: list[Event], examples: list[FlatRecord]) -> Iterator[str]:
    if all(field.read(event.record, event.value) is None for event in events):
        yield f"{location}: no matched record has {field.path}.{near_misses.suggest_field(field, examples)}"


def _unlinked_ids(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report each topic whose ids no other topic has, since its id is probably read from the wrong field."""
    if len(definition.steps) <= 1:
        return
    spans_many_topics = len(definition.topics) > 2
    unlinked_by_topic: dict[str, list[bool]] = {}
    for history in _histories_of(coverage, definition):
        topics = {event.record.topic for event in history}
        is_unlinked = len(history) == 1 or (len(topics) == 1 and spans_many_topics)
        for topic in topics:
            unlinked_by_topic.setdefault(topic, []).append(is_unlinked)
    for topic, flags in sorted(unlinked_by_topic.items()):
        if len(flags) >= _MIN_UNLINKED_IDS and all(flags):
            yield f"{definition.name}: none of the {len(flags):,} ids on {topic} ties records together. Is `id` right?"
