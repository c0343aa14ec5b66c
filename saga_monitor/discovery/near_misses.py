"""Says why a match or a field finds nothing, by the nearest thing that the traffic does have."""

from collections import Counter
from collections.abc import Collection, Iterable
from difflib import get_close_matches

from saga_monitor.discovery.sightings import Sighting, paths_of
from saga_monitor.discovery.yaml_text import flow
from saga_monitor.domain.definition import Condition, Match
from saga_monitor.domain.fields import Field

_SHOWN = 5
_LONGEST_SHOWN = 60


def shown(text: str) -> str:
    """Text from a record, as a definition would spell it."""
    return flow(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def closest(wanted: str, present: Iterable[str]) -> str | None:
    by_lower = {each.lower(): each for each in present}
    return next((by_lower[each] for each in get_close_matches(wanted.lower(), by_lower, n=1, cutoff=0.85)), None)


def missing_topic(topic: str, others: Collection[str], named: Collection[str] = ()) -> str:
    """`others` are the topics with records that no definition names, and `named` the rest."""
    prefixed = next((other for other in sorted(others) if other.endswith(topic) and other != topic), None)
    if prefixed:
        return (
            f"No record is on {topic}, but some are on {prefixed}: is --topic-prefix {prefixed[: -len(topic)]} missing?"
        )
    close = closest(topic, others) or next((each for each in named if _letters(each) == _letters(topic)), None)
    return f"No record is on {topic}." + (f" Did you mean {close}?" if close else "")


def missing_field(field: Field, seen: list[Sighting]) -> str:
    """A suggestion to append to a sentence, or nothing."""
    paths = paths_of(seen)
    name = _bare(field.path)
    alike = [path for path in paths if _bare(path) == name] + [path for path in paths if _bare(path).startswith(name)]
    close = next(iter(alike), None) or closest(field.path, paths)
    return f" Did you mean {shown(close)}?" if close and close != field.path else ""


def _bare(path: str) -> str:
    return _letters(path.rpartition(".")[2])


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def nearest_miss(match: Match, seen: list[Sighting], hidden: Collection[str]) -> str:
    """`seen` are records of the match's topic, the unmatched ones first. Values of `hidden` fields are not shown."""
    misses = {each: _misses(match, each) for each in seen}
    fewest = min(map(len, misses.values()))
    nearest = [each for each in seen if len(misses[each]) == fewest]
    if not fewest:
        return "Records fit it, but cannot be read or have no saga id."
    test = misses[nearest[0]][0]
    nearest = [each for each in nearest if test in misses[each]]
    field = test.field if isinstance(test, Condition) else test
    if field in match.lacks:
        return f"The nearest records have {field.path}, which it must lack."
    values = Counter(text for each in nearest if (text := each.text(field)) is not None)
    if not values or not isinstance(test, Condition):
        return f"The nearest records have no value at {field.path}.{missing_field(field, nearest)}"
    if is_hidden(field.path, hidden):
        return f"The nearest records have other values of {field.path}."
    listed = ", ".join(shown(text) for text, _ in values.most_common(_SHOWN)) + (
        " and more" if len(values) > _SHOWN else ""
    )
    close = next(filter(None, (closest(wanted, values) for wanted in sorted(test.values))), None)
    return f"The nearest records have {field.path}: {listed}." + (f" Did you mean {shown(close)}?" if close else "")


def is_hidden(path: str, hidden: Iterable[str]) -> bool:
    """A field under `redact` is hidden at any depth, with all that it holds."""
    return any(f".{each}." in f".{path}." for each in hidden)


def _misses(match: Match, sighting: Sighting) -> list[Condition | Field]:
    where = sorted(match.where, key=lambda each: each.field.path)
    misses: list[Condition | Field] = [each for each in where if not each.accepts(sighting.text(each.field))]
    misses += [field for field in sorted(match.has, key=str) if sighting.read(field) is None]
    return misses + [field for field in sorted(match.lacks, key=str) if sighting.read(field) is not None]
