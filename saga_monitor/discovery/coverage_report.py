"""Writes the parts of the report on what matched: the summary, the unused matches, and the records in no saga."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from saga_monitor.discovery import near_misses
from saga_monitor.discovery.coverage import Coverage, RecordGroup
from saga_monitor.discovery.histories import Examples, History
from saga_monitor.discovery.records import FlatRecord, flatten
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field, first_present
from saga_monitor.domain.money import amount_of, currency_of
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import TimeProblem
from saga_monitor.domain.values import text_of
from saga_monitor.wording import counted

# This keeps a section to one screen.
_MAX_LINES = 25
# Fewer ids may link nothing just because the sample cut their sagas short.
_MIN_UNLINKED_IDS = 3


@dataclass(frozen=True)
class Section:
    """A titled part of a report."""

    title: str
    lines: list[str]
    is_problem: bool = True
    """False for one that only informs, and so does not fail `check --strict`."""


def summary(coverage: Coverage, *, undecoded_are_unreadable: bool = False) -> list[str]:
    """Return one line on the records, and one on the sagas of each type.

    To a draft, a record that cannot be decoded is unreadable even where its key found a saga: it taught nothing.
    """
    outcomes = coverage.replay.outcomes
    if undecoded_are_unreadable:
        outcomes = outcomes - coverage.undecoded_outcomes + Counter(unreadable=coverage.undecoded_outcomes.total())
    percent_matched = 100 * outcomes["matched"] // max(outcomes.total(), 1)
    records_line = (
        f"{counted(outcomes.total(), 'record')}: {outcomes['matched']:,} matched ({percent_matched}%), "
        f"{outcomes['unmatched']:,} unmatched, {outcomes['unreadable']:,} unreadable"
    )
    return [records_line, *(_saga_type_summary(coverage, name) for name in coverage.catalog.definitions)]


def _saga_type_summary(coverage: Coverage, name: str) -> str:
    sagas = [saga.verdict for saga in coverage.sagas[name]]
    states = Counter(saga.state for saga in sagas)
    findings = Counter(finding for saga in sagas for finding in saga.findings)
    line = f"{name}: {counted(len(sagas), 'saga')}"
    if sagas:
        by_state = ", ".join(f"{states[state]:,} {state}" for state in SagaState if states[state])
        without_findings = sum(not saga.findings for saga in sagas)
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
        section("Amounts and dimensions that cannot be used", _unusable_values),
        section("Ids that tie nothing together", _unlinked_ids),
    )


def unassigned_records(coverage: Coverage) -> list[Section]:
    """Report the records that are in no saga. Empty sections are left out."""
    unmatched = [(group, _explain_unmatched(coverage, group)) for group in coverage.unmatched.values()]
    unreadable = [(group, group.description) for group in coverage.unreadable.values()]
    orphan_lines = []
    if orphans := len(coverage.replay.stray_letters):
        advice = "check each source's format, and that a match fits the original"
        orphan_lines.append(f"{counted(orphans, 'letter')}: {advice}")
    return _not_empty(
        Section("Records that nothing matches", group_lines(unmatched)),
        Section("Unreadable records", group_lines(unreadable)),
        Section("Dead letters that fit no saga", orphan_lines),
    )


def missing_topics(catalog: Catalog, cluster_topics: set[str]) -> list[str]:
    """Name the definitions' topics that the cluster lacks, each with a similar topic that it has."""
    unknown_topics = cluster_topics - catalog.topics
    lines = []
    for topic in sorted(catalog.topics - cluster_topics):
        with_prefix = (other for other in sorted(unknown_topics) if other.endswith(topic))
        suggestion = near_misses.closest(topic, unknown_topics) or next(with_prefix, None)
        lines.append(f"{topic}. Did you mean {suggestion}?" if suggestion else topic)
    return lines


def _not_empty(*sections: Section) -> list[Section]:
    return [section for section in sections if section.lines]


def _explain_unmatched(coverage: Coverage, group: RecordGroup) -> str:
    topic = group.first.topic
    if topic in coverage.catalog.topics:
        return f"with {group.description}"
    if any(related.topic == topic for related in coverage.unnamed_related_topics):
        return "no definition names this topic, but its records hold the sagas' ids"
    if any(topic in by_topic for by_topic in coverage.undecoded.values()):
        return "no definition names this topic, and its records could not be decoded"
    return "no definition names this topic"


def group_lines(explained: list[tuple[RecordGroup, str]]) -> list[str]:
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


def _location(definition: Definition, step: str, signal: str, match: Match) -> str:
    """Say where a match is in its definition. `step` is empty for a signal of the saga itself."""
    if match.lists:
        step, signal = match.lists.step, "items"
    return f"{definition.name}: step {step}, {signal}" if step else f"{definition.name}: {signal}"


def _unused_matches(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report the matches that no record fired, and the dead-letter topics that look misspelt."""
    unknown_topics = coverage.topic_counts.keys() - coverage.catalog.topics
    for step, signal, match in definition.matches():
        if (definition.name, signal, match) not in coverage.events_by_match:
            if signal == "compensated" and _is_always_overruled(coverage, definition, step, match):
                explanation = "Every record that fits it also fits `compensation_failed`, which wins."
            else:
                explanation = _explain_unused_match(coverage, definition, match, unknown_topics)
            yield f"{_location(definition, step, signal, match)}: {explanation}"
    for source in definition.dead_letters:
        # No dead letters is good news, unless a topic of nearly that name has some.
        if source.topic not in coverage.topic_counts and near_misses.closest(source.topic, unknown_topics):
            yield f"{definition.name}: dead_letters: {near_misses.explain_empty_topic(source.topic, unknown_topics)}"


def _is_always_overruled(coverage: Coverage, definition: Definition, step: str, match: Match) -> bool:
    """Tell whether a `compensated` that never fires would have, but for its step's `compensation_failed`."""
    return any(
        event.record.topic == match.topic and near_misses.fits(match, flatten(event.record, coverage.catalog.decode))
        for failure in definition.steps[step].signals.get("compensation_failed", ())
        for event in coverage.events_by_match.get((definition.name, "compensation_failed", failure), ())
    )


def _explain_unused_match(coverage: Coverage, definition: Definition, match: Match, unknown_topics: set[str]) -> str:
    examples = coverage.examples(match.topic)
    if not examples:
        return near_misses.explain_empty_topic(match.topic, unknown_topics, coverage.topic_counts)
    id_fields = match.id or definition.id
    has_fields = any(record.fields for record in examples)
    if has_fields and all(first_present(id_fields, record.raw, record.value) is None for record in examples):
        paths = " or ".join(field.path for field in id_fields)
        parts = id_fields[0].parts
        absent = next((part for part in parts if all(record.read(part) is None for record in examples)), parts[0])
        return f"No record on {match.topic} has the id {paths}.{near_misses.suggest_field(absent, examples)}"
    total = counted(coverage.topic_counts[match.topic], "record")
    masked = Examples(coverage.catalog, (record.raw for record in examples)).masked
    nearest_miss = near_misses.explain_nearest_miss(match, examples, coverage.redacted_paths, masked)
    return f"Of {total} on {match.topic}, none fits. {nearest_miss}"


def _absent_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report the fields that the definition reads and no record has."""
    yield from _absent_saga_fields(coverage, definition)
    yield from _absent_match_fields(coverage, definition)
    yield from _absent_dead_letter_fields(coverage, definition)


def _absent_saga_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    events = [event for history in coverage.histories[definition.name] for event in history.events]
    if not events:
        return
    examples = [record for topic in sorted(definition.topics) for record in coverage.examples(topic)]
    example_paths = {path for record in examples for path in record.fields}
    amount = definition.amount
    fields_by_key = {
        "time": definition.time,
        "search": definition.search,
        "redact": definition.redact,
        "amount": [amount.field] if amount else [],
        "amount, currency": [amount.currency] if amount and amount.currency else [],
        "dimensions": definition.dimensions,
    }
    for key, fields in fields_by_key.items():
        for field in fields:
            # A field under `redact` applies at any depth.
            if key == "redact" and any(near_misses.is_redacted(path, [field.path]) for path in example_paths):
                continue
            yield from _report_if_absent(f"{definition.name}: {key}", field, events, examples)
    with_time = [event for event in events if event.routes and event.time_problem != TimeProblem.ABSENT]
    if with_time and all(event.time_problem for event in with_time):
        yield f"{definition.name}: time: no value is a time that can be believed, so the Kafka time stands in."


def _absent_match_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    for step, signal, match in definition.matches():
        events = coverage.events_by_match.get((definition.name, signal, match))
        for key, field in (("error", match.error), ("result", match.result), ("alias", match.alias)):
            if field and events:
                location = f"{_location(definition, step, signal, match)}, {key}"
                yield from _report_if_absent(location, field, events, coverage.examples(match.topic))


def _absent_dead_letter_fields(coverage: Coverage, definition: Definition) -> Iterator[str]:
    for source in definition.dead_letters:
        letters = coverage.examples(source.topic)
        for field in filter(None, (source.original_topic, source.original_value, source.error, *source.added)):
            if letters and all(letter.read(field) is None for letter in letters):
                hint = near_misses.suggest_field(field, letters)
                yield f"{definition.name}: dead_letters: no record on {source.topic} has {field.path}.{hint}"


def _report_if_absent(location: str, field: Field, events: list[Event], examples: list[FlatRecord]) -> Iterator[str]:
    if all(field.read(event.record, event.value) is None for event in events):
        yield f"{location}: no matched record has {field.path}.{near_misses.suggest_field(field, examples)}"


def _unusable_values(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report the sagas that have an amount, a currency or a dimension, but in a form that the monitor passes over."""
    tests: list[tuple[str, Field, Callable[[Any], object], str]] = []
    if amount := definition.amount:
        tests.append(("amount", amount.field, amount_of, "a number"))
        if amount.currency:
            tests.append(("amount, currency", amount.currency, currency_of, "a currency's code such as EUR"))
    tests += [("dimensions", field, text_of, "a single value") for field in definition.dimensions]
    histories = coverage.histories[definition.name]
    for key, field, read, expected in tests:
        found = {history: values for history in histories if (values := _values_in(history, field))}
        unusable = [history for history, values in found.items() if all(read(value) is None for value in values)]
        if unusable:
            example = _describe_value(coverage, unusable[0], found[unusable[0]][0])
            yield (
                f"{definition.name}: {key}: {field.path} is not {expected} in {len(unusable):,} of "
                f"{counted(len(found), 'saga')}. In {unusable[0].saga_id} it is {example}."
            )
        if read is amount_of and (late := [history for history, values in found.items() if _begins_at_zero(values)]):
            yield (
                f"{definition.name}: amount: {field.path} is 0 at first and is worked out later in {len(late):,} of "
                f"{counted(len(found), 'saga')}, such as {late[0].saga_id}. The earliest record gives the amount."
            )


def _values_in(history: History, field: Field) -> list[Any]:
    values = (field.read_one(event.record, event.value) for event in history.events if not event.original)
    return [value for value in values if value is not None]


def _begins_at_zero(values: list[Any]) -> bool:
    amounts = [amount for value in values if (amount := amount_of(value)) is not None]
    return any(amounts) and not amounts[0]


def _describe_value(coverage: Coverage, history: History, value: Any) -> str:
    if isinstance(value, dict | list):
        return "an object: name a field inside it" if isinstance(value, dict) else "a list"
    return Examples.of(coverage.catalog, history).value(text_of(value) or "")


def _unlinked_ids(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Report each topic whose ids no other topic has, since its id is probably read from the wrong field."""
    if len(definition.steps) <= 1:
        return
    spans_many_topics = len(definition.topics) > 2
    unlinked_by_topic: dict[str, list[bool]] = {}
    for history in coverage.histories[definition.name]:
        topics = {event.record.topic for event in history.events}
        is_unlinked = len(history.events) == 1 or (len(topics) == 1 and spans_many_topics)
        for topic in topics:
            unlinked_by_topic.setdefault(topic, []).append(is_unlinked)
    for topic, flags in sorted(unlinked_by_topic.items()):
        if len(flags) >= _MIN_UNLINKED_IDS and all(flags):
            yield f"{definition.name}: none of the {len(flags):,} ids on {topic} ties records together. Is `id` right?"
