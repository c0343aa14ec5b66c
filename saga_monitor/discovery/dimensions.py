"""Suggests a draft's `dimensions`: fields with a few values, such as a provider, to break failures down by."""

import re
from collections.abc import Collection, Sequence

from saga_monitor.discovery import field_names, keywords
from saga_monitor.discovery.event_log import EventLog
from saga_monitor.discovery.keywords import Keywords, words_of
from saga_monitor.discovery.records import BOOLEANS
from saga_monitor.discovery.saga_values import SagaValue
from saga_monitor.discovery.stats import MAJORITY, NEARLY_ALWAYS, fraction, group_by
from saga_monitor.domain.values import number_of

# These are dimensions in most businesses, so they come first, and their values may have digits or a few words.
_USUAL = Keywords(
    r"provider psp gateway acquirer carrier courier country region market channel platform method tier plan segment "
    r"warehouse tenant brand scheme category priority locale airline supplier zone"
)
_ABOUT_A_PERSON = Keywords(
    r"gender sex age religion ethnicity race nationality diagnosis health salary income ip street city zip postal "
    r"postcode surname firstname lastname username nickname login token"
)
# A field of this name holds who it is. `customer_tier` does not.
_PERSON = Keywords(
    r"user customer client buyer seller payer payee owner author assignee employee member guest patient passenger "
    r"travell?er recipient sender holder contact person driver agent approver by first last full given family"
)
_FREE_TEXT = Keywords(r"message msg text title description comments? notes? details? summary subject")
_PROGRESS = Keywords(r"status state outcome result step stage phase event command action op operation saga")
_KIND = Keywords(r"type kind")
_ID_WORDS = frozenset(("id", "uuid", "guid", "key", "ref", "reference", "no", "number"))
_LABEL = re.compile(r"[^\W\d]+(?:[-./][^\W\d]+)*")
_MAX_USUAL_WORDS = 3
_MAX_VALUE_LENGTH = 40

# Values must recur for a breakdown to mean anything, and there are some 250 countries.
_MIN_SAGAS_PER_VALUE = 3
_MAX_VALUES = 30
_MAX_USUAL_VALUES = 250
# Each is a column of the sagas' list.
_MAX_DIMENSIONS = 5


def suggest_dimensions(values: Sequence[SagaValue], log: EventLog, id_paths: Collection[str]) -> list[str]:
    """Return the paths of the best few, with no two that say the same."""
    candidates = [
        value
        for value in values
        if value.is_steady
        and value.path not in id_paths
        and _has_fitting_name(value)
        and _has_few_labels(value)
        and not _restates_course(value, log)
    ]
    chosen: list[SagaValue] = []
    for value in sorted(candidates, key=lambda value: (not _is_usual(value), -len(value.earliest))):
        if not any(_says_the_same(value, other) for other in chosen):
            chosen.append(value)
    return [value.path for value in chosen[:_MAX_DIMENSIONS]]


def _subject(value: SagaValue) -> str:
    """Return the word that says what a field holds: `country` for `country_code`, `provider` for `provider.name`."""
    return next((word for word in reversed(words_of(value.path)) if word not in ("name", "code")), "")


def _is_usual(value: SagaValue) -> bool:
    return _USUAL.match(_subject(value))


def _has_fitting_name(value: SagaValue) -> bool:
    words = words_of(value.name)
    subject = _subject(value)
    if keywords.PERSONAL.match(value.path) or _ABOUT_A_PERSON.match(value.name) or _PERSON.match(subject):
        return False
    if keywords.ERROR_FIELD.match(value.path) or not _ID_WORDS.isdisjoint(words[-1:]):
        return False
    if _is_usual(value):
        return True
    # Most headers are a framework's, and a bare `type` is the record's.
    is_technical = value.path.startswith("$") or (_KIND.match(subject) and len(words_of(value.path)) == 1)
    is_bare_name = not subject
    example = next(iter(value.earliest.values()))
    return not (
        is_technical
        or is_bare_name
        or _PROGRESS.match(value.name)
        or _FREE_TEXT.match(subject)
        or keywords.SUCCESS_FLAG.match(value.name)
        or field_names.names_item(value.path)
        or field_names.is_per_message(example, value.path)
    )


def _has_few_labels(value: SagaValue) -> bool:
    counts = value.counts
    is_usual = _is_usual(value)
    most = min(_MAX_USUAL_VALUES if is_usual else _MAX_VALUES, counts.total() // _MIN_SAGAS_PER_VALUE)
    if not 1 < len(counts) <= most or any(len(text) > _MAX_VALUE_LENGTH or "@" in text for text in counts):
        return False
    if is_usual:
        return all(len(text.split()) <= _MAX_USUAL_WORDS and not _is_id(text) for text in counts)
    return all(map(_LABEL.fullmatch, counts))


def _is_id(text: str) -> bool:
    """Tell an id from a label such as `eu-west-1` or a tier of `2`, by having more than two digits."""
    return sum(map(str.isdigit, text)) > 2 or (number_of(text) is not None and "." in text)


def _restates_course(value: SagaValue, log: EventLog) -> bool:
    """Tell whether a field says only what happened to its saga, which the saga's state and steps say already.

    A field that was known from the first record may foretell the outcome as well as it likes: that is a cause.
    """
    activity_of = {record: activity for activity in log.activities for record in activity.records}
    by_activity = group_by(value.earliest.values(), activity_of.get)
    if all(len({record.fields[value.path] for record in records}) == 1 for records in by_activity.values()):
        return True
    openings = {trace.activities[trace.first] for trace in log.traces}
    if fraction(record in openings for record in value.earliest.values()) > MAJORITY:
        return False
    labels = value.counts
    return any(text in BOOLEANS or keywords.FAILURE.match(text) or keywords.SUCCESS.match(text) for text in labels)


def _says_the_same(value: SagaValue, other: SagaValue) -> bool:
    """Tell whether two fields sort the sagas alike, as a country's code and its name do."""
    theirs = other.texts
    pairs = [(text, theirs[number]) for number, text in value.texts.items() if number in theirs]
    is_one_to_one = len(set(pairs)) == len({own for own, _ in pairs}) == len({their for _, their in pairs})
    is_same_thing = _subject(value) == _subject(other) or value.agrees_with(other)
    return is_same_thing and is_one_to_one and len(pairs) > NEARLY_ALWAYS * len(value.earliest)
