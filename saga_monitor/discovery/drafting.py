"""Runs the stages of `discover`, from Kafka records to draft definitions. The package's docstring lists them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.config.errors import InputError
from saga_monitor.discovery import suggestions
from saga_monitor.discovery.classification import RecordClassifier
from saga_monitor.discovery.correlation import Correlation, CorrelationSearch, find_correlations
from saga_monitor.discovery.dead_letter_topics import DeadLetterTopic, find_copying_topics, find_labelled_topics
from saga_monitor.discovery.draft_writer import UNSURE, DraftWriter
from saga_monitor.discovery.event_log import build_event_log
from saga_monitor.discovery.mining import mine_model
from saga_monitor.discovery.records import FlatRecord, Saga, flatten, is_distinctive
from saga_monitor.discovery.saga_types import sort_into_types
from saga_monitor.discovery.stats import MAJORITY
from saga_monitor.discovery.tidying import add_latest_entries, tidy
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.values import Decoder, decode_json

# More sagas than this cost time and teach little more. A saga type's own id shows in fewer still.
_MAX_SAGAS = 3000
_SAGAS_FOR_OWN_ID = 300
_MIN_SAGAS_PER_TOPIC = 5
# An event log with more activities is not one process, and mining it would take very long.
_MAX_ACTIVITIES = 200
# This many records are enough to tell whether the values can be read.
_RECORDS_FOR_DIAGNOSIS = 1000


@dataclass(frozen=True)
class Draft:
    """A definition file's text, and the definition that it parses to."""

    text: str
    definition: Definition

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def doubts(self) -> int:
        """The number of its comments that are marked as unsure."""
        return sum(line.lstrip().startswith(UNSURE) for line in self.text.splitlines())


def draft_definitions(records: Iterable[Record], decode: Decoder = decode_json, topic_prefix: str = "") -> list[Draft]:
    """Return one draft for each saga type. The order of the records, and repeats among them, make no difference."""
    distinct = {record.identity: record for record in records}
    ordered = sorted(distinct.values(), key=lambda record: (record.time, record.topic, record.partition, record.offset))
    flat_records = [tidy(flatten(record, decode)) for record in ordered]
    labelled_topics = list(find_labelled_topics(flat_records))
    excluded = {source.topic for source in labelled_topics}
    drafts: list[Draft] = []
    for correlation in find_correlations([record for record in flat_records if record.topic not in excluded]):
        for writer in _mine_saga_types(correlation, labelled_topics, topic_prefix):
            name = suggestions.unique_name(writer.suggested_name, (draft.name for draft in drafts))
            text = writer.text(name)
            # Traffic with no order to it can give steps that the format refuses. It is then reported as unmatched.
            with suppress(InputError):
                drafts.append(Draft(text, parse_definition(DefinitionFile(name, text, topic_prefix))))
    return drafts


def explain_no_drafts(records: Sequence[Record], decode: Decoder) -> str:
    """Say why these records gave no draft."""
    if not records:
        return "there are no records. Check --topics and --topic-prefix."
    sample = records[:_RECORDS_FOR_DIAGNOSIS]
    errors: Counter[str] = Counter()
    for record in sample:
        try:
            decode(record)
        except UnreadableError as error:
            errors[str(error)] += 1
    if errors.total() > MAJORITY * len(sample):
        [(commonest_error, _)] = errors.most_common(1)
        return f"most values cannot be read: {commonest_error}"
    return (
        f"no key, header or field ties different kinds of record together among these {len(records):,}. "
        "A sample needs all of a saga's topics, over the same span of time, and at least a few sagas."
    )


def _mine_saga_types(
    correlation: Correlation, labelled_topics: list[DeadLetterTopic], topic_prefix: str
) -> Iterator[DraftWriter]:
    """Yield a writer for each saga type among the sagas that one id groups."""
    runs_by_id = correlation.runs or [[saga] for saga in correlation.sagas.values()]
    of_later_runs = {record for runs in runs_by_id for run in runs[1:] for record in run}
    sagas = [_without_redeliveries(saga) for saga in _sample_of([run for runs in runs_by_id for run in runs])]

    copying_topics = list(find_copying_topics(sagas))
    dead_letter_topics = [*labelled_topics, *copying_topics]
    dead_lettered = _records_of_dead_lettered_sagas(correlation, dead_letter_topics)
    sagas = _without_topics(sagas, {source.topic for source in copying_topics})
    _sort_by_stated_time(sagas)
    add_latest_entries(sagas)

    type_of = RecordClassifier(sagas).classify()
    for sagas_of_type in sort_into_types(sagas, type_of):
        log, informational = build_event_log(sagas_of_type, type_of, dead_lettered)
        if not 1 < len(log.activities) <= _MAX_ACTIVITIES:
            continue
        model, log = mine_model(log)
        topics = {activity.topic for activity in log.activities}
        yield DraftWriter(
            model,
            log,
            _own_correlation(sagas_of_type, correlation),
            sagas=sagas_of_type,
            time_path=suggestions.time_field(sagas_of_type),
            reused_ids=any(saga[0] in of_later_runs for saga in sagas_of_type),
            informational=informational,
            dead_letter_topics=[
                source for source in dead_letter_topics if source.original_topics & topics and not source.is_retry_topic
            ],
            topic_prefix=topic_prefix,
        )


def _sample_of(sagas: list[Saga]) -> list[Saga]:
    """Thin out a large number of sagas evenly, but keep some of each topic, since dead letters are rare."""
    stride = len(sagas) // _MAX_SAGAS + 1
    seen: Counter[str] = Counter()
    sample = []
    for position, saga in enumerate(sagas):
        topics = {record.topic for record in saga}
        if position % stride == 0 or min(seen[topic] for topic in topics) < _MIN_SAGAS_PER_TOPIC:
            sample.append(saga)
            seen.update(topics)
    return sample


def _records_of_dead_lettered_sagas(correlation: Correlation, sources: list[DeadLetterTopic]) -> set[FlatRecord]:
    """Return the records of the sagas whose id is in a dead letter: in any field, or if it is short in an id's."""
    id_names = {path.rpartition(".")[2] for paths in correlation.id_paths.values() for path in paths}
    mentioned = {
        text
        for source in sources
        for letter in source.letters
        for path, text in letter.fields.items()
        if text
        and (
            is_distinctive(text)
            or (path.rpartition(".")[2] in id_names and not source.original_topics.isdisjoint(correlation.id_paths))
        )
    }
    return {record for saga_id, saga in correlation.sagas.items() if saga_id in mentioned for record in saga}


def _without_topics(sagas: list[Saga], topics: set[str]) -> list[Saga]:
    """Drop the records of these topics, and the sagas that have no others."""
    trimmed = ([record for record in saga if record.topic not in topics] for saga in sagas)
    return [saga for saga in trimmed if saga]


def _without_redeliveries(saga: Saga) -> Saga:
    """Drop the repeats of records that state a time. Other equal records may be two replies, or a second command."""
    kept: Saga = []
    contents = set()
    for record in sorted(saga, key=lambda record: record.time):
        content = (record.topic, record.raw.value, record.raw.headers)
        if content not in contents or not any(map(record.holds_time, record.fields)):
            kept.append(record)
        contents.add(content)
    return kept


def _sort_by_stated_time(sagas: list[Saga]) -> None:
    """Give the records the time that they state, if they have a field for it, and sort each saga in place."""
    time_path = suggestions.time_field(sagas)
    for saga in sagas:
        if time_path:
            for record in saga:
                record.time = record.stated_time(time_path) or record.time
        saga.sort(key=lambda record: (record.time, record.raw.time))


def _own_correlation(sagas: list[Saga], shared: Correlation) -> Correlation:
    """Prefer one saga type's own id to the one that all types have, such as their key, if it gives the same sagas."""
    if shared.scope_path or shared.runs or shared.alias_paths:
        return shared
    sample = sagas[:_SAGAS_FOR_OWN_ID]
    own = CorrelationSearch([record for saga in sample for record in saga]).best()
    if own is None:
        return shared
    same_sagas = set(map(frozenset, own.sagas.values())) == set(map(frozenset, sample))
    topics = {record.topic for saga in sagas for record in saga}
    return own if same_sagas and topics <= own.id_paths.keys() else shared
