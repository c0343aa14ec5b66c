"""Recognises dead-letter topics: their records carry, or copy, a record of another topic."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from saga_monitor.discovery import words
from saga_monitor.discovery.sightings import Sighting, grouped, is_prose, paths_of, share
from saga_monitor.domain.fields import HEADERS
from saga_monitor.domain.frameworks import FRAMEWORKS
from saga_monitor.domain.times import SECOND


@dataclass
class LetterTopic:
    topic: str
    format: str
    letters: list[Sighting]
    origins: set[str]
    keys: dict[str, str | list[str]] = field(default_factory=dict)
    """The other keys of its entry under `dead_letters`."""

    @property
    def is_retry_topic(self) -> bool:
        """A framework is still working on these records, so nobody should send them again."""
        return words.RETRY.fits(self.topic) and not words.DEAD_LETTERS.fits(self.topic)


def labelled_letter_topics(sightings: list[Sighting]) -> Iterator[LetterTopic]:
    """The topics whose records name the topic that they came from."""
    topics = grouped(sightings, lambda each: each.topic)
    for topic, seen in topics.items():
        rare = len(seen) < 0.2 * len(sightings) or words.DEAD_LETTERS.fits(topic)
        if found := _from_framework(topic, seen) or (_wrapped(topic, seen, topics) if rare else None):
            yield found


def _from_framework(topic: str, seen: list[Sighting]) -> LetterTopic | None:
    for name, framework in FRAMEWORKS.items():
        origins = [framework.text(each.record, framework.topic, first=framework.origin_is_first) for each in seen]
        if share(origin and origin != topic for origin in origins) > 0.5:
            return LetterTopic(topic, name, seen, set(filter(None, origins)))
    return None


def _wrapped(topic: str, seen: list[Sighting], topics: dict[str, list[Sighting]]) -> LetterTopic | None:
    paths = paths_of(seen)
    for naming in paths:
        origins = {text for each in seen if (text := each.fields.get(naming)) in topics and text and text != topic}
        hinted = words.DEAD_LETTERS.fits(topic) and "topic" in words.words_of(naming)
        if not hinted and share(each.fields.get(naming) in origins for each in seen) < 0.6:
            continue
        usual = set(paths_of(each for origin in origins for each in topics[origin][:200]))
        fits = {}
        for holder in paths:
            if inner := {path.removeprefix(holder + ".") for path in paths if path.startswith(holder + ".")}:
                fits[holder] = (share(path in usual for path in inner), len(inner))
        best = max(fits, key=fits.__getitem__, default=None)
        if best is not None and (hinted or fits[best][0] >= 0.6):
            outer = [path for path in paths if path != naming and not path.startswith(best + ".")]
            keys: dict[str, str | list[str]] = {"original_topic": naming, "original_value": best}
            return LetterTopic(topic, "wrapped", seen, origins, keys | _error_key(seen, outer))
    return None


def copying_letter_topics(sagas: list[list[Sighting]]) -> Iterator[LetterTopic]:
    """The topics whose records repeat an earlier record of their saga, perhaps with fields added."""
    homes = {each: saga for saga in sagas for each in saga}
    fresh = _fresh_paths(sagas)
    usage = Counter(each.topic for each in homes)
    gaps = [later.record.time - each.record.time for saga in sagas for each, later in pairwise(saga)]
    patience = max(SECOND, 8 * median(gaps or [0]))
    for topic, seen in grouped(homes, lambda each: each.topic).items():
        hinted = words.DEAD_LETTERS.fits(topic) or words.RETRY.fits(topic)
        if len(seen) > 0.25 * len(homes) and not hinted:
            continue
        copies = [(each, original) for each in seen if (original := _original(each, homes[each]))]
        if len(copies) < (0.5 if hinted else 0.8) * len(seen):
            continue
        added = [path for path in paths_of(seen) if any(path in a.fields and path not in b.fields for a, b in copies)]
        # An event may well pass on all that it was told, but not its cause's own time or its topic.
        telling = share(
            not fresh.isdisjoint(original.value_paths) or original.topic in map(letter.fields.get, added)
            for letter, original in copies
        )
        # Retries take their time, and what is given up on is seldom a record that every saga has.
        late = share(
            letter.record.time - original.record.time > patience and usage[original.topic] < 0.5 * len(sagas)
            for letter, original in copies
        )
        if hinted or (added and (max(telling, late) > 0.8 or (words.UNDO.fits(topic) and words.FAILURE.fits(topic)))):
            outermost = [path for path in added if path.startswith(HEADERS) or path.rpartition(".")[0] not in added]
            keys = _error_key(seen, added)
            if outermost := [path for path in outermost if not path.startswith("$key")]:
                keys["added"] = outermost
            yield LetterTopic(topic, "inline", seen, {original.topic for _, original in copies}, keys)


def _original(letter: Sighting, saga: list[Sighting]) -> Sighting | None:
    copied = [
        each
        for each in saga[:200]
        if each.topic != letter.topic
        and each.record.time <= letter.record.time
        and each.value_paths
        and all(letter.fields.get(path, "\0") == each.fields[path] for path in each.value_paths)
    ]
    return max(copied, key=lambda each: (len(each.value_paths), each.record.time), default=None)


def _fresh_paths(sagas: list[list[Sighting]]) -> set[str]:
    """The fields in which the records of several topics each have a value of their own, such as a time."""
    holders: dict[str, list[Sighting]] = {}
    for each in (each for saga in sagas for each in saga):
        for path in each.value_paths:
            holders.setdefault(path, []).append(each)
    return {
        path
        for path, seen in holders.items()
        if len({each.topic for each in seen}) > 2 and len({each.fields[path] for each in seen}) > 0.7 * len(seen)
    }


def _error_key(seen: list[Sighting], paths: Iterable[str]) -> dict[str, str | list[str]]:
    path = error_field(seen, paths)
    return {"error": path} if path else {}


def error_field(seen: list[Sighting], paths: Iterable[str]) -> str | None:
    """The one of these fields that reads most like a failure's text."""
    scores = {
        path: 2 * words.ERROR_FIELD.fits(path)
        + share(is_prose(each.fields.get(path)) for each in seen)
        - 0.5 * share("\n" in (each.fields.get(path) or "") for each in seen)
        for path in paths
        if any(each.fields.get(path) for each in seen)
    }
    return max((path for path in scores if scores[path] > 0.4), key=scores.__getitem__, default=None)
