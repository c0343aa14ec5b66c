"""Puts together the reports of `check` and `discover`. What speaks against a definition comes before what matched."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.discovery.common_paths import common_paths
from saga_monitor.discovery.coverage import Coverage
from saga_monitor.discovery.coverage_report import Section, definition_problems, summary, unassigned_records
from saga_monitor.discovery.histories import Examples, History
from saga_monitor.discovery.missed_shapes import missed_shapes
from saga_monitor.discovery.records import FlatRecord, flatten
from saga_monitor.discovery.related_topics import RelatedTopic, likely_sagas, related_topics
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.undecoded import IN_KEYS, REMEDIES
from saga_monitor.discovery.unread_times import UnreadTimes, time_example
from saga_monitor.discovery.warning_signs import warning_signs
from saga_monitor.domain.event import Event
from saga_monitor.domain.record import DecoderUnavailableError, Record
from saga_monitor.domain.times import TimeProblem
from saga_monitor.domain.values import decode_json
from saga_monitor.wording import counted

Files = Mapping[str, DefinitionFile]
"""The file of each saga type, by its name."""

_MAX_TOPICS_NAMED = 8
_MATCHED_IS_NOT_RIGHT = "A matched record found a saga. Whether that saga's state is right shows in the paths below."


@dataclass(frozen=True)
class Report:
    warnings: list[Section]
    summary: list[str]
    details: list[Section]

    @property
    def has_problems(self) -> bool:
        return any(section.is_problem for section in (*self.warnings, *self.details))


def check_report(coverage: Coverage, files: Files, cluster_problems: Sequence[Section] = ()) -> Report:
    """Report on definitions that someone has written. They may leave a value undecoded, or a topic out, on purpose."""
    with_unreadable = {topic for topic, _ in coverage.unreadable}
    lines = undecoded_lines(coverage, coverage.catalog.topics, topics_of_keys=with_unreadable)
    undecoded = _undecoded(lines, is_problem=False)
    details = [*cluster_problems, *definition_problems(coverage), *unassigned_records(coverage)]
    return _report(coverage, files, [undecoded], summary(coverage), details)


def discover_report(coverage: Coverage, files: Files, left_out: Sequence[Record]) -> Report:
    """Report on drafts. `left_out` are some records of the topics that were not drafted from."""
    related = coverage.topics_with_saga_ids(_flattened(coverage, left_out))
    lines = [_related_line(coverage, topic, f"ids of {saga_type}") for saga_type, topic in related]
    if lines:
        lines.append("A step, a failure or a dead letter may be missing from the drafts: add these to --topics.")
    first = [
        _undecoded(undecoded_lines(coverage, coverage.topic_counts), is_problem=True),
        Section("Topics outside --topics that hold the same ids", lines),
    ]
    counts = summary(coverage, undecoded_are_unreadable=True)
    return _report(coverage, files, first, counts, unassigned_records(coverage))


def no_draft_causes(coverage: Coverage, left_out: Sequence[Record]) -> Iterator[str]:
    """Say what may have kept some traffic from giving a draft: records that were not decoded, or topics left out."""
    yield from undecoded_lines(coverage, coverage.topic_counts)
    sagas, subjects = likely_sagas([record for topic in coverage.topic_counts for record in coverage.examples(topic)])
    for topic in related_topics(sagas, subjects, _flattened(coverage, left_out)):
        yield f"{_related_line(coverage, topic, 'the same ids')} Add it to --topics."


def undecoded_doubts(coverage: Coverage, topics: Collection[str]) -> list[str]:
    """Return the comments for a draft of these topics, if some of their records could not be decoded."""
    return [
        f"Drafted without reading {counted(count, 'record')} whose {part}."
        for part, by_topic in coverage.undecoded.items()
        if (count := sum(by_topic[topic] for topic in topics))
    ]


def _report(
    coverage: Coverage, files: Files, first: list[Section], counts: list[str], details: list[Section]
) -> Report:
    catalog = coverage.catalog
    unreadable = [result.record for result in coverage.replay.unreadable]
    shapes: list[Remark] = []
    signs: list[Remark] = []
    paths = []
    for name, definition in catalog.definitions.items():
        missed = missed_shapes(catalog, definition, coverage.histories[name], unreadable)
        shapes += missed
        signs += warning_signs(coverage, definition, missed)
        paths.append(Section(f"Common paths of {name}", list(common_paths(coverage, definition)), is_problem=False))
    warnings = [
        *first,
        _remarks("Shapes in the traffic that a definition misses", shapes, files),
        _remarks("Signs that a definition is wrong", signs, files),
    ]
    caveat = [_MATCHED_IS_NOT_RIGHT] if any(coverage.sagas.values()) else []
    return Report(_filled(warnings), [*counts, *caveat], _filled([*paths, *details, _unread_times(coverage)]))


def _filled(sections: list[Section]) -> list[Section]:
    return [section for section in sections if section.lines]


def _remarks(title: str, remarks: list[Remark], files: Files) -> Section:
    lines = []
    for remark in remarks:
        lines += [f"{remark.location(files[remark.saga_type])}: {remark.observation}", f"  {remark.advice}"]
    return Section(title, lines, is_problem=not all(remark.is_hint for remark in remarks))


def _undecoded(found: Iterator[str], *, is_problem: bool) -> Section:
    lines = list(found)
    if lines:
        lines.append("Whatever these records say, such as that a step failed, was not seen.")
    return Section("Records that could not be decoded", lines, is_problem)


def undecoded_lines(
    coverage: Coverage, topics: Collection[str], topics_of_keys: Collection[str] | None = None
) -> Iterator[str]:
    """Say what could not be decoded on these topics. `topics_of_keys` narrows those whose keys matter."""
    for part, by_topic in coverage.undecoded.items():
        relevant = topics_of_keys if part in IN_KEYS and topics_of_keys is not None else topics
        if names := sorted(topic for topic in by_topic if topic in relevant):
            more = f" and {len(names) - _MAX_TOPICS_NAMED:,} more" if len(names) > _MAX_TOPICS_NAMED else ""
            records = counted(sum(by_topic[name] for name in names), "record")
            yield f"{records} on {', '.join(names[:_MAX_TOPICS_NAMED])}{more}: the {part}. {REMEDIES[part]}"


def _flattened(coverage: Coverage, records: Sequence[Record]) -> list[FlatRecord]:
    """Flatten the records of other topics. Their schemas may be none of our business, and their keys still tell."""
    flattened = []
    for record in records:
        flat_record = None
        with suppress(DecoderUnavailableError):
            flat_record = flatten(record, coverage.catalog.decode)
        flattened.append(flat_record or flatten(record, decode_json))
    return flattened


def _related_line(coverage: Coverage, related: RelatedTopic, what: str) -> str:
    path = Examples(coverage.catalog, [related.holding[0].raw]).masked(related.path)
    return (
        f"{related.topic}: {len(related.holding):,} of {counted(related.inspected, 'record')} hold {what}, in {path}."
    )


def _unread_times(coverage: Coverage) -> Section:
    """Count the records whose `time` was not used, by topic and reason. One that is in two sagas counts once."""
    counts: Counter[tuple[str, TimeProblem]] = Counter()
    first: dict[tuple[str, TimeProblem], tuple[History, Event]] = {}
    seen = set()
    for history in (history for histories in coverage.histories.values() for history in histories):
        for event in history.events:
            if event.time_problem and event.record.identity not in seen:
                seen.add(event.record.identity)
                counts[event.record.topic, event.time_problem] += 1
                first.setdefault((event.record.topic, event.time_problem), (history, event))
    unread = [
        UnreadTimes(*key, counts[key], time_example(event, Examples.of(coverage.catalog, history)))
        for key, (history, event) in sorted(first.items(), key=lambda item: item[0])
    ]
    lines = [
        f"{times.topic}: {times.description}, of {coverage.topic_counts[times.topic]:,} ({times.example})"
        for times in sorted(unread, key=lambda times: times.gravity)
    ]
    title = "Records whose own time was not used, so that their Kafka time stands in"
    return Section(title, lines, is_problem=any(times.is_fault for times in unread))
