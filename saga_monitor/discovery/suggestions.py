"""Suggests the smaller keys of a draft: names, durations, and fields for `time`, `search`, `redact` and `result`."""

import re
from collections import Counter
from collections.abc import Iterable

from saga_monitor.discovery import keywords
from saga_monitor.discovery.event_log import Activity, EventLog, Trace
from saga_monitor.discovery.process_model import ProcessModel, StepModel
from saga_monitor.discovery.records import FlatRecord, Saga, is_prose, paths_of
from saga_monitor.discovery.stats import fraction
from saga_monitor.domain.times import DAY, HOUR, MINUTE, SECOND, Micros

# These bound how much of the traffic is read for each suggestion.
_SAGAS_FOR_TIME = 200
_RECORDS_FOR_TIME_PATHS = 100
_RECORDS_FOR_EMAIL = 500
_CHARACTERS_FOR_EMAIL = 200
_TRACES_FOR_RESULT = 100

# A time field is within a minute of Kafka's clock in nearly all records, and has nearly as many distinct instants.
_MIN_TIME_AGREEMENT = 0.95
_MIN_TIME_RESOLUTION = 0.95

_UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY}
_TIMEOUTS = ("30s", "1m", "2m", "5m", "10m", "15m", "30m", "1h", "2h", "6h", "12h", "1d", "2d", "7d", "30d", "365d")
# The percentile ignores the few sagas that really were stuck, and the headroom allows for a slower day.
_TIMEOUT_PERCENTILE = 99
_TIMEOUT_HEADROOM = 3

_OBJECTIVES = ("1s", "2s", "5s", "10s", *_TIMEOUTS)
# An objective bounds a step's p95. That takes this many durations to estimate, and is given room to double.
_OBJECTIVE_PERCENTILE = 95
_MIN_DURATIONS_FOR_OBJECTIVE = 100
_OBJECTIVE_HEADROOM = 2

# A search should find few sagas, so a field needs this many distinct values to a saga. Short values are mostly
# quantities. Each search field costs storage, so only a few are suggested.
_MIN_DISTINCT_SEARCH_VALUES = 0.6
_MIN_SEARCH_VALUE_LENGTH = 6
_MAX_SEARCH_FIELDS = 3

# A long topic or class name ends with its most specific words.
_MAX_NAME_WORDS = 4
_MAX_NAME_LENGTH = 60
_RESERVED_NAME = "unknown"

_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")
_DECIMAL = re.compile(r"\d+\.\d+")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")


def time_field(sagas: list[Saga]) -> str | None:
    """Find a field that agrees with Kafka's clock, and tells a saga's records apart about as well."""
    sagas = sagas[:_SAGAS_FOR_TIME]
    records = [record for saga in sagas for record in saga]
    kafka_instants = sum(len({record.raw.time for record in saga}) for saga in sagas)
    for path in paths_of(records[:_RECORDS_FOR_TIME_PATHS]):
        times = {record: record.stated_time(path) for record in records}
        agreement = fraction(
            time is not None and abs(time - record.raw.time) < MINUTE for record, time in times.items()
        )
        if agreement > _MIN_TIME_AGREEMENT:
            stated_instants = sum(len({times[record] for record in saga}) for saga in sagas)
            if stated_instants >= _MIN_TIME_RESOLUTION * kafka_instants:
                return path
    return None


def timeout_for(waits: list[Micros]) -> str:
    """Return a round duration that is well above nearly all these waits, which must be sorted."""
    needed = _TIMEOUT_HEADROOM * waits[len(waits) * _TIMEOUT_PERCENTILE // 100]
    return _rounded_up(needed, _TIMEOUTS)


def objective_for(durations: list[Micros]) -> str | None:
    """Return a round `objective` that a step with these durations meets with ease, if they are enough to tell."""
    if len(durations) < _MIN_DURATIONS_FOR_OBJECTIVE:
        return None
    usual = sorted(durations)[len(durations) * _OBJECTIVE_PERCENTILE // 100]
    return _rounded_up(_OBJECTIVE_HEADROOM * usual, _OBJECTIVES)


def _rounded_up(span: Micros, choices: tuple[str, ...]) -> str:
    return next((choice for choice in choices if int(choice[:-1]) * _UNITS[choice[-1]] >= span), choices[-1])


def search_fields(log: EventLog, id_paths: Iterable[str]) -> list[str]:
    """Return the fields of the first record, other than the id, whose value is one saga's own, or nearly."""
    openings = [trace.activities[trace.first] for trace in log.traces]
    varying = {
        path
        for trace, opening in zip(log.traces, openings, strict=True)
        for record in trace.activities.values()
        for path, text in opening.fields.items()
        if record.fields.get(path, text) != text
    }
    excluded = {*varying, *id_paths}
    searchable = []
    for path in paths_of(openings):
        if path.startswith("$") or path in excluded or openings[0].holds_time(path):
            continue
        texts = [text for opening in openings if (text := opening.fields.get(path))]
        selective = len(set(texts)) > _MIN_DISTINCT_SEARCH_VALUES * len(openings)
        has_prose_or_amounts = any(is_prose(text) or _DECIMAL.fullmatch(text) for text in texts)
        like_an_id = "id" in keywords.words_of(path) or all(len(text) >= _MIN_SEARCH_VALUE_LENGTH for text in texts)
        if selective and like_an_id and not has_prose_or_amounts:
            searchable.append(path)
    return searchable[:_MAX_SEARCH_FIELDS]


def personal_fields(records: list[FlatRecord], needed_paths: Iterable[str]) -> list[str]:
    """Return the outermost fields that look personal. The definition reads `needed_paths`, so those stay visible."""
    needed = list(needed_paths)
    personal: list[str] = []
    for path in paths_of(records):
        name = path.rpartition(".")[2]
        texts = (record.fields.get(path) or "" for record in records[:_RECORDS_FOR_EMAIL])
        holds_email = any(_EMAIL.fullmatch(text[:_CHARACTERS_FOR_EMAIL]) for text in texts)
        named_personal = keywords.PERSONAL.match(name) and keywords.words_of(name)[-1] != "id"
        already_covered = any(is_within(path, outer) for outer in personal)
        holds_needed = any(is_within(needed_path, path) for needed_path in needed)
        if (holds_email or named_personal) and not already_covered and not holds_needed:
            personal.append(path)
    return personal


def is_within(path: str, outer: str) -> bool:
    """Tell whether `path` is the field `outer`, or a field inside it."""
    return f"{path}.".startswith(f"{outer}.")


def result_field(success: Activity, log: EventLog) -> str | None:
    """Find an id that a step's success brings into the saga, such as a payment's."""
    traces = log.traces_with[success][:_TRACES_FOR_RESULT]
    if len(traces) < 2:
        return None
    for path in success.example.value_paths:
        if keywords.words_of(path)[-1:] != ("id",) or "event" in path.lower():
            continue
        unique = len({trace.activities[success].fields.get(path) for trace in traces}) == len(traces)
        if unique and all(_introduces_value(trace, success, path) for trace in traces):
            return path
    return None


def _introduces_value(trace: Trace, activity: Activity, path: str) -> bool:
    """Tell whether the field's value is new to the saga. A field that the first record has too is each record's own."""
    text = trace.activities[activity].fields.get(path)
    earlier = [trace.activities[other] for other in trace.before(activity)]
    if not text or not earlier or path in earlier[0].fields:
        return False
    return not any(text in record.fields.values() for record in earlier)


def step_names(model: ProcessModel, topic_prefix: str) -> dict[StepModel, str]:
    """Name each step after a label or a topic that no other step has."""
    candidates = {}
    for step in model.steps:
        activities = step.forward or step.activities("failed")
        candidates[step] = [name for activity in activities for name in _candidate_names(activity, topic_prefix)]
    step_counts = Counter(name for names in candidates.values() for name in set(names))
    chosen: dict[StepModel, str] = {}
    for step, names in candidates.items():
        own_name = next((name for name in names if step_counts[name] == 1), "step")
        chosen[step] = unique_name(own_name, chosen.values())
    return chosen


def saga_name(model: ProcessModel, id_paths: list[str], topic_prefix: str) -> str:
    """Name the saga after a field such as `saga_type`, or else after its ending, its first record or its id."""
    opening = model.steps[0].forward[0]
    for path, text in opening.example.fields.items():
        names_the_saga = keywords.words_of(path)[-2:] in (("saga", "type"), ("saga", "name"))
        if names_the_saga and text and all(record.fields.get(path) == text for record in opening.records):
            return _identifier(text) or "saga"
    names = [name for activity in (*model.completed, opening) for name in _candidate_names(activity, topic_prefix)]
    for name in (*names, *id_paths):
        nouns = [
            word for word in name.split("_") if not (keywords.PAST_TENSE.match(word) or keywords.ENDING.match(word))
        ]
        if subject := _identifier("_".join(nouns)):
            return subject
    return "saga"


def unique_name(name: str, taken: Iterable[str]) -> str:
    """Return the name, with a number after it if it is taken or reserved."""
    unavailable = {*taken, _RESERVED_NAME}
    candidate = name
    number = 1
    while candidate in unavailable:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def _candidate_names(activity: Activity, topic_prefix: str) -> list[str]:
    """Return names for an activity, the most telling first: labels of several words, its topic, then any label."""
    labels = [label for condition in reversed(activity.record_type.conditions) for label in condition.labels]
    long_labels = [label for label in labels if len(keywords.words_of(label)) > 1]
    texts = (*long_labels, activity.topic.removeprefix(topic_prefix), *labels)
    return list(filter(None, map(_identifier, texts)))


def _identifier(text: str) -> str:
    """Turn a text into a short snake_case name with no filler words. It may come out empty."""
    words = re.findall(r"[^\W_]+", _CAMEL_CASE_BOUNDARY.sub("_", text).lower())
    meaningful = [word for word in words if not keywords.FILLER.match(word)]
    return "_".join(meaningful[-_MAX_NAME_WORDS:])[:_MAX_NAME_LENGTH]
