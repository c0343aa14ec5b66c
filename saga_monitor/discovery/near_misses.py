"""Explains why a match or a field finds nothing, by the nearest thing that the traffic does have."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from typing import Any

from saga_monitor.discovery.field_names import listed_values
from saga_monitor.discovery.records import FlatRecord, paths_of
from saga_monitor.discovery.yaml_text import flow
from saga_monitor.domain.conditions import Condition
from saga_monitor.domain.definition import Match
from saga_monitor.domain.fields import EVERY, INDEX, Field
from saga_monitor.domain.patterns import PatternTimeoutError
from saga_monitor.domain.values import text_of

# These keep a hint to about one line.
_MAX_VALUES_SHOWN = 5
_MAX_VALUE_LENGTH = 60
# Names that are this similar differ by a typing mistake. Less similar ones would give misleading hints.
_TYPO_SIMILARITY = 0.85


def quote(text: str) -> str:
    """Spell a text from a record as a definition would, cut short if it is long."""
    return flow(text if len(text) <= _MAX_VALUE_LENGTH else text[:_MAX_VALUE_LENGTH] + "...")


def shown_text(value: Any) -> str | None:
    """Return a scalar as text. A list of scalars, as a path with a `*` reads, is shown by its first."""
    return text_of(value[0] if isinstance(value, list) and value else value)


def closest(name: str, candidates: Iterable[str]) -> str | None:
    """Return the candidate that differs from the name only by case or a typing mistake, if there is one."""
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    matches = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=_TYPO_SIMILARITY)
    return by_lower_case[matches[0]] if matches else None


def is_redacted(path: str, redacted_paths: Iterable[str]) -> bool:
    """Tell whether a field is hidden. A field under `redact` is hidden at any depth, with all that it holds."""
    return any(f".{_without_indexes(redacted)}." in f".{_without_indexes(path)}." for redacted in redacted_paths)


def explain_empty_topic(topic: str, unknown_topics: Collection[str], all_topics: Collection[str] = ()) -> str:
    """Say that a topic has no records, and suggest a missing prefix or another spelling.

    `all_topics` are those that have records, and `unknown_topics` are the ones among them that no definition names.
    """
    for other in sorted(unknown_topics):
        if other.endswith(topic) and other != topic:
            prefix = other[: -len(topic)]
            return f"No record is on {topic}, but some are on {other}: is --topic-prefix {prefix} missing?"
    same_letters = (other for other in all_topics if _letters(other) == _letters(topic))
    suggestion = closest(topic, unknown_topics) or next(same_letters, None)
    return f"No record is on {topic}." + (f" Did you mean {suggestion}?" if suggestion else "")


def suggest_field(field: Field, records: list[FlatRecord]) -> str:
    """Return " Did you mean ...?" with a similar field of these records, or an empty string if they have none."""
    paths = paths_of(records)
    if _without_indexes(field.path) != field.path:
        paths = [*dict.fromkeys(path for record in records for path, _ in listed_values(record.value)), *paths]
    name = _last_name(field.path)
    same_name = [path for path in paths if _last_name(path) == name]
    longer_name = [path for path in paths if _last_name(path).startswith(name)]
    suggestion = next(iter(same_name + longer_name), None) or closest(field.path, paths)
    return f" Did you mean {quote(suggestion)}?" if suggestion and suggestion != field.path else ""


def explain_nearest_miss(
    match: Match, records: list[FlatRecord], redacted_paths: Collection[str], masked: Callable[[str], str]
) -> str:
    """Say how the records that come nearest to a match fail it, without showing the values of redacted fields.

    `records` are examples from the match's topic, the unmatched ones first. `masked` hides redacted values elsewhere.
    """
    unmet = {record: _unmet_requirements(match, record) for record in records}
    fewest = min(map(len, unmet.values()))
    if not fewest:
        return "Records fit it, but cannot be read or have no saga id."
    nearest = [record for record in records if len(unmet[record]) == fewest]
    requirement = unmet[nearest[0]][0]
    nearest = [record for record in nearest if requirement in unmet[record]]
    field = requirement.field if isinstance(requirement, Condition) else requirement
    if field in match.lacks:
        return f"The nearest records have {field.path}, which it must lack."
    found = [value for record in nearest if (value := record.read(field)) is not None]
    scalars = [item for value in found for item in (value if field.many else [value])]
    values = Counter(masked(text) for text in map(text_of, scalars) if text is not None)
    if found and not values:
        kind = "an empty list or object" if not any(found) else "a list or an object"
        return f"The nearest records have {kind} at {field.path}."
    if not values or not isinstance(requirement, Condition):
        return f"The nearest records have no value at {field.path}.{suggest_field(field, nearest)}"
    if is_redacted(field.path, redacted_paths):
        return f"The nearest records have other values of {field.path}."
    listing = ", ".join(quote(text) for text, _ in values.most_common(_MAX_VALUES_SHOWN))
    if len(values) > _MAX_VALUES_SHOWN:
        listing += " and more"
    explanation = f"The nearest records have {field.path}: {listing}."
    for expected in sorted(requirement.values):
        if suggestion := closest(expected, values):
            return f"{explanation} Did you mean {quote(suggestion)}?"
    return explanation


def fits(match: Match, record: FlatRecord) -> bool:
    return not _unmet_requirements(match, record)


def _unmet_requirements(match: Match, record: FlatRecord) -> list[Condition | Field]:
    """Return the entries of the match's `where`, `has` and `lacks` that the record fails, in that order."""
    where = sorted(match.where, key=lambda condition: condition.field.path)
    return [
        *(condition for condition in where if not _surely_holds(condition, record)),
        *(field for field in sorted(match.has, key=str) if record.read(field) is None),
        *(field for field in sorted(match.lacks, key=str) if record.read(field) is not None),
    ]


def _surely_holds(condition: Condition, record: FlatRecord) -> bool:
    try:
        return condition.holds(record.raw, record.value)
    except PatternTimeoutError:
        return False


def _without_indexes(path: str) -> str:
    """Drop the parts of a path that pick elements of a list, since `redact` may name or omit those."""
    return ".".join(part for part in path.split(".") if part != EVERY and not INDEX.fullmatch(part))


def _last_name(path: str) -> str:
    return _letters(path.rpartition(".")[2])


def _letters(name: str) -> str:
    """Reduce a name to what `orderId` and `order_id` have in common."""
    return "".join(filter(str.isalnum, name.lower()))
