"""Finds the reasons why a test run may look better than it was: what was not read, or was not understood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

from saga_monitor.discovery.coverage import Coverage, JudgedSaga
from saga_monitor.discovery.coverage_report import group_lines, missing_topics
from saga_monitor.discovery.near_misses import closest, explain_empty_topic
from saga_monitor.discovery.report import undecoded_lines
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import iso
from saga_monitor.verification.problems import place_of
from saga_monitor.verification.traffic import Traffic, has_beginning
from saga_monitor.web.rendering.text import join_names
from saga_monitor.wording import counted


class GapKind(StrEnum):
    """The values are in the JSON and the JUnit report."""

    NO_SAGAS = "no_sagas"
    MISSING_TOPIC = "missing_topic"
    UNNAMED_TOPIC = "unnamed_topic"
    UNREADABLE = "unreadable"
    ORPHAN_LETTERS = "orphan_letters"
    NO_BEGINNING = "no_beginning"
    INCOMPLETE_DUMP = "incomplete_dump"
    OPEN_TRANSACTION = "open_transaction"
    STILL_ARRIVING = "still_arriving"


@dataclass(frozen=True)
class Gap:
    kind: GapKind
    text: str


def gaps_in(traffic: Traffic, sagas: Sequence[JudgedSaga]) -> list[Gap]:
    coverage = traffic.coverage
    texts = {
        GapKind.NO_SAGAS: _unseen_types(traffic, sagas),
        GapKind.MISSING_TOPIC: _missing_topics(traffic),
        GapKind.UNNAMED_TOPIC: _unnamed_topics(coverage),
        GapKind.UNREADABLE: _unreadable(coverage),
        GapKind.ORPHAN_LETTERS: _orphan_letters(coverage),
        GapKind.NO_BEGINNING: _without_beginning(sagas),
        GapKind.INCOMPLETE_DUMP: iter(traffic.dump_warnings),
        GapKind.OPEN_TRANSACTION: (
            f"A transaction is open on {topic}, so its last records could not be read."
            for topic in sorted(traffic.held_back)
        ),
    }
    gaps = [Gap(kind, text) for kind, of_kind in texts.items() for text in of_kind]
    if traffic.still_arriving:
        gaps.append(Gap(GapKind.STILL_ARRIVING, "Records were still arriving when --wait ran out."))
    return gaps


def _unseen_types(traffic: Traffic, sagas: Sequence[JudgedSaga]) -> Iterator[str]:
    coverage = traffic.coverage
    since = "" if traffic.since is None else f" since {iso(traffic.since)}"
    if not sagas:
        if records := coverage.topic_counts.total():
            cause = f"There were {counted(records, 'record')}{since}: `saga-monitor check` shows why they make none."
        else:
            cause = f"There was no record{since}."
        yield f"No saga was seen, so nothing was verified. {cause}"
        return
    seen = {saga.history.definition.name for saga in sagas}
    yield from (f"No saga of type {name} was seen{since}." for name in coverage.catalog.definitions if name not in seen)


def _missing_topics(traffic: Traffic) -> Iterator[str]:
    coverage = traffic.coverage
    named = coverage.catalog.topics
    if traffic.cluster_topics is not None:
        for line in missing_topics(coverage.catalog, traffic.cluster_topics):
            yield f"The cluster does not have, or does not show, the topic {line}"
        return
    # A dump does not tell a missing topic from an empty one, which is good news on a topic of failures.
    unnamed = coverage.topic_counts.keys() - named
    for topic in sorted(named - coverage.topic_counts.keys()):
        if closest(topic, unnamed) or any(other.endswith(topic) for other in unnamed):
            yield explain_empty_topic(topic, unnamed)


def _unnamed_topics(coverage: Coverage) -> Iterator[str]:
    for topic in dict.fromkeys(related.topic for related in coverage.unnamed_related_topics):
        yield f"No definition names the topic {topic}, though its records hold the sagas' ids."


def _unreadable(coverage: Coverage) -> Iterator[str]:
    for line in group_lines([(group, group.description) for group in coverage.unreadable.values()]):
        yield f"Unreadable records, which may have changed the result: {line}"
    with_unreadable = {topic for topic, _ in coverage.unreadable}
    # A value need not be decoded where the key and the headers say all.
    with_value_read = {
        match.topic
        for definition in coverage.catalog.definitions.values()
        for _, _, match in definition.matches()
        if any(field.in_value for field in filter(None, [*match.tested_fields, match.result]))
    }
    for line in undecoded_lines(coverage, with_unreadable | with_value_read, topics_of_keys=with_unreadable):
        yield f"Not decoded: {line}"


def _orphan_letters(coverage: Coverage) -> Iterator[str]:
    """Report the dead letters that no saga has: they fit none, or name an id of which no signal was read."""
    letters = (letter for sagas in coverage.sagas.values() for saga in sagas for letter in saga.letters)
    claimed = {attempt.record for letter in letters if letter.hold.claimed for attempt in letter.attempts}
    orphans: list[Record] = [record for record in dict.fromkeys(coverage.letter_records) if record not in claimed]
    if orphans:
        yield f"No saga was found for {counted(len(orphans), 'dead letter')}. The first is in {place_of(orphans[0])}."


def _without_beginning(sagas: Sequence[JudgedSaga]) -> Iterator[str]:
    names = [f"{saga.history.definition.name} {saga.history.saga_id}" for saga in sagas if not has_beginning(saga)]
    if names:
        yield (
            f"The first records of {counted(len(names), 'saga')} were not found, so only the rest was judged: "
            f"{join_names(names)}."
        )
