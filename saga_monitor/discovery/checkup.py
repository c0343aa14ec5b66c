"""What `check` and `discover` report: how well definitions fit some traffic, and where they do not."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from saga_monitor.discovery import near_misses
from saga_monitor.discovery.sightings import Sighting, share
from saga_monitor.discovery.tally import Group, Tally
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field, first_present
from saga_monitor.domain.shape import STATES
from saga_monitor.domain.times import DAY, parse_instant

_MOST_LINES = 25


@dataclass(frozen=True)
class Section:
    title: str
    lines: list[str]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def summary(tally: Tally) -> list[str]:
    outcomes = tally.replay.outcomes
    lines = [
        f"{counted(outcomes.total(), 'record')}: {outcomes['matched']:,} matched "
        f"({100 * outcomes['matched'] // max(outcomes.total(), 1)}%), "
        f"{outcomes['unmatched']:,} unmatched, {outcomes['unreadable']:,} unreadable"
    ]
    for name in tally.catalog.definitions:
        sagas = [saga for saga in tally.sagas if saga["type"] == name]
        states = Counter(saga["state"] for saga in sagas)
        findings = Counter(finding for saga in sagas for finding in saga["findings"])
        line = f"{name}: {counted(len(sagas), 'saga')}"
        if sagas:
            line += f" ({', '.join(f'{states[state]:,} {state}' for state in STATES if states[state])})"
            line += f", {sum(not saga['findings'] for saga in sagas):,} explained with no finding"
        if findings:
            line += "; findings: " + ", ".join(f"{count:,} {finding}" for finding, count in sorted(findings.items()))
        lines.append(line)
    return lines


def definition_faults(tally: Tally) -> list[Section]:
    definitions = tally.catalog.definitions.values()
    sections = (
        Section("Matches that never fire", [line for each in definitions for line in _silent_matches(tally, each)]),
        Section("Fields that never appear", [line for each in definitions for line in _absent_fields(tally, each)]),
        Section("Ids that tie nothing together", [line for each in definitions for line in _lonely_ids(tally, each)]),
    )
    return [section for section in sections if section.lines]


def leftovers(tally: Tally) -> list[Section]:
    """The records that are in no saga."""
    saga_ids = {saga_id for _, saga_id in tally.replay.histories}

    def unmatched(group: Group) -> str:
        topic = group.first.topic
        if topic in tally.catalog.topics:
            return f"with {group.description}"
        related = share(not saga_ids.isdisjoint(each.fields.values()) for each in tally.examples(topic)) > 0.5
        return "no definition names this topic" + (", but its records hold the sagas' ids" if related else "")

    strays = len(tally.replay.stray_letters)
    sections = (
        Section(
            "Records that nothing matches", _listed([(each, unmatched(each)) for each in tally.unmatched.values()])
        ),
        Section("Unreadable records", _listed([(each, each.description) for each in tally.unreadable.values()])),
        Section(
            "Dead letters that fit no saga",
            [f"{counted(strays, 'letter')}: check each source's format, and that a match fits the original"]
            * bool(strays),
        ),
    )
    return [section for section in sections if section.lines]


def _listed(groups: list[tuple[Group, str]]) -> list[str]:
    lines = [
        f"{group.first.topic}: {counted(group.count, 'record')}, {text} "
        f"(first at partition {group.first.partition}, offset {group.first.offset})"
        for group, text in sorted(groups, key=lambda pair: (-pair[0].count, pair[0].first.topic, pair[1]))
    ]
    return (
        lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES:,} more kinds"]
    )


def _place(definition: Definition, step: str, signal: str) -> str:
    return " ".join(filter(None, (f"{definition.name}:", step and f"step {step},", signal)))


def _silent_matches(tally: Tally, definition: Definition) -> Iterator[str]:
    unnamed = tally.topics.keys() - tally.catalog.topics
    for step, signal, match in definition.matches():
        if (definition.name, signal, match) not in tally.fired:
            yield f"{_place(definition, step, signal)}: {_why_silent(tally, definition, match, unnamed)}"
    for source in definition.dead_letters:
        # No dead letters is good news, unless a topic of nearly that name has some.
        if source.topic not in tally.topics and near_misses.closest(source.topic, unnamed):
            yield f"{definition.name}: dead_letters: {near_misses.missing_topic(source.topic, unnamed)}"


def _why_silent(tally: Tally, definition: Definition, match: Match, unnamed: set[str]) -> str:
    seen = tally.examples(match.topic)
    if not seen:
        return near_misses.missing_topic(match.topic, unnamed, tally.topics)
    ids = match.id or definition.id
    if any(each.fields for each in seen) and all(first_present(ids, each.record, each.value) is None for each in seen):
        paths = " or ".join(field.path for field in ids)
        return f"No record on {match.topic} has the id {paths}.{near_misses.missing_field(ids[0], seen)}"
    total = counted(tally.topics[match.topic], "record")
    return f"Of {total} on {match.topic}, none fits. {near_misses.nearest_miss(match, seen, tally.hidden)}"


def _absent_fields(tally: Tally, definition: Definition) -> Iterator[str]:
    events = [
        event for (name, _), history in tally.replay.histories.items() if name == definition.name for event in history
    ]
    seen = [each for topic in sorted(definition.topics) for each in tally.examples(topic)]
    for key, fields in (("time", definition.time), ("search", definition.search), ("redact", definition.redact)):
        for field in fields if events else ():
            nested = key == "redact" and any(
                near_misses.is_hidden(path, [field.path]) for each in seen for path in each.fields
            )
            if not nested:
                yield from _absent(f"{definition.name}: {key}", field, events, seen)
    if _states_no_time(definition, events):
        yield f"{definition.name}: time: no value is a time that can be believed, so the Kafka time stands in."
    for step, signal, match in definition.matches():
        fired = tally.fired.get((definition.name, signal, match))
        for key, field_ in (("error", match.error), ("result", match.result), ("alias", match.alias)):
            if field_ and fired:
                yield from _absent(
                    f"{_place(definition, step, signal)}, {key}", field_, fired, tally.examples(match.topic)
                )
    for source in definition.dead_letters:
        letters = tally.examples(source.topic)
        for field in filter(None, (source.original_topic, source.original_value, source.error, *source.added)):
            if letters and all(each.read(field) is None for each in letters):
                hint = near_misses.missing_field(field, letters)
                yield f"{definition.name}: dead_letters: no record on {source.topic} has {field.path}.{hint}"


def _states_no_time(definition: Definition, events: list[Event]) -> bool:
    stated = [(first_present(definition.time, event.record, event.value), event.record.time) for event in events]
    instants = [(parse_instant(value), kafka) for value, kafka in stated if value is not None]
    return bool(instants) and not any(instant and instant <= kafka + DAY for instant, kafka in instants)


def _absent(place: str, field: Field, events: list[Event], seen: list[Sighting]) -> Iterator[str]:
    if all(field.read(event.record, event.value) is None for event in events):
        yield f"{place}: no matched record has {field.path}.{near_misses.missing_field(field, seen)}"


def _lonely_ids(tally: Tally, definition: Definition) -> Iterator[str]:
    """A topic whose ids no other topic has: the id is probably read from the wrong field."""
    alone: dict[str, list[bool]] = {}
    for (name, _), history in tally.replay.histories.items():
        topics = {event.record.topic for event in history}
        for topic in topics if name == definition.name else ():
            alone.setdefault(topic, []).append(len(history) == 1 or (len(topics) == 1 and len(definition.topics) > 2))
    for topic, flags in sorted(alone.items()):
        if len(flags) > 2 and all(flags) and len(definition.steps) > 1:
            yield f"{definition.name}: none of the {len(flags):,} ids on {topic} ties records together. Is `id` right?"
