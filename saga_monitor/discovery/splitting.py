"""Finds what tells one kind of record from another: a field counts when it tells what else happens in the saga."""

from collections import Counter
from collections.abc import Hashable, Iterator
from functools import partial

from saga_monitor.discovery import words
from saga_monitor.discovery.evidence import contexts_of, entropy, gain
from saga_monitor.discovery.field_roles import attribute_paths, common_paths, counter_paths
from saga_monitor.discovery.kinds import Kind, Test
from saga_monitor.discovery.sightings import Sighting, grouped, is_prose, is_uuid, paths_of, share

Split = dict[Test, list[Sighting]]

_MOST_VALUES = 80
_MOST_ROUNDS = 8
# In nats: the split must explain the sagas about 15 times better than chance does.
_ENOUGH = 2.7
# With this many records on each side, no name outweighs the lack of evidence.
_PLENTY = 10


class Splitter:
    """`sagas` hold their records in order of time."""

    def __init__(self, sagas: list[list[Sighting]]) -> None:
        self._sagas = sagas
        self._home = {each: number for number, saga in enumerate(sagas) for each in saga}
        self._attributes = attribute_paths(sagas)
        self._counters = counter_paths(sagas)
        self._common = common_paths(sagas)
        self._telling: set[tuple[str, str]] = set()
        self._contexts: dict[Sighting, tuple[Hashable, ...]] = {}

    def kinds(self) -> dict[Sighting, Kind]:
        leaves = [Kind(topic, seen) for topic, seen in grouped(self._home, lambda each: each.topic).items()]
        for _ in range(_MOST_ROUNDS):
            self._contexts = contexts_of(self._sagas, leaves)
            if not sum(self._split(kind) for kind in leaves):
                break
            leaves = [leaf for kind in leaves for leaf in kind.children or [kind]]
        for kind in leaves:
            self._pin_labels(kind)
        return {each: kind for kind in leaves for each in kind.sightings}

    def _split(self, kind: Kind) -> bool:
        splits = list(self._splits(kind))
        # What differs among the records that open sagas is the sagas' data, or else their type.
        if share(map(self._opens, kind.sightings)) > 0.9:
            splits = [split for split in splits if any(not any(map(self._opens, seen)) for seen in split.values())]
        scored = [(self._worth(kind, split), split) for split in splits]
        top = max((worth for worth, _ in scored), default=0)
        if top < _ENOUGH:
            return False
        best = max((split for worth, split in scored if worth >= max(_ENOUGH, 0.6 * top)), key=self._clarity)
        kind.children = [kind.narrowed(test, seen) for test, seen in best.items()]
        self._telling |= {
            (kind.topic, test.path) for test in best if any(test.values) and self._may_name_kinds(test.path)
        }
        return True

    def _opens(self, sighting: Sighting) -> bool:
        return self._sagas[self._home[sighting]][0] is sighting

    def _splits(self, kind: Kind) -> Iterator[Split]:
        repeats = len({self._home[each] for each in kind.sightings}) < 0.8 * len(kind.sightings)
        for path in paths_of(kind.sightings):
            attribute = path in self._attributes
            if (attribute and not repeats) or path in self._counters:
                continue
            blanks = any(each.fields.get(path) == "" for each in kind.sightings)
            by_presence = grouped(kind.sightings, partial(_presence, path, blanks))
            if len(by_presence) > 1:
                yield by_presence
            if not attribute and (repeats or self._may_name_kinds(path)) and (by_value := self._by_value(kind, path)):
                yield by_value

    def _may_name_kinds(self, path: str) -> bool:
        """A field that only failing sagas have is rather a reason, and tomorrow's will be another."""
        return path in self._common or words.KIND_FIELD.fits(path)

    def _by_value(self, kind: Kind, path: str) -> Split | None:
        texts = {each.fields[path] for each in kind.sightings if path in each.fields}
        if None in texts or len(texts) < 2:
            return None
        split = grouped(kind.sightings, partial(_value_test, path))
        values = [value for test in split if test.operator == "is" for value in test.values]
        if not 1 < len(split) <= _MOST_VALUES or any(len(value) > 200 or is_uuid(value) for value in values):
            return None
        recurring = sum(len(seen) for seen in split.values() if len({self._home[each] for each in seen}) > 1)
        known = any(path == telling for _, telling in self._telling)
        if not known and (recurring < 0.6 * len(kind.sightings) or words.ERROR_FIELD.fits(path)):
            return None
        return None if share(map(is_prose, values)) > 0.5 and not words.KIND_FIELD.fits(path) else split

    def _worth(self, kind: Kind, split: Split) -> float:
        path = next(iter(split)).path
        values = [value for test in split for value in test.values if value]
        # A field's values get no credit for what its mere presence tells.
        groups = [seen for test, seen in split.items() if any(test.values) or not values]
        sizes = sorted(map(len, groups))
        if len(groups) < 2:
            return 0
        contexts = [[self._contexts[each] for each in seen] for seen in groups]
        if values and self._tells_repeats_apart(groups):
            return entropy(sizes)
        evidence = max(
            gain([Counter(context[aspect] for context in group) for group in contexts])
            for aspect in range(len(contexts[0][0]))
        )
        # In a large sample even a faint link is certain, and a faint link makes no new kind.
        if evidence < 0.12 * entropy(sizes):
            if sizes[-2] >= _PLENTY:
                return 0
            evidence = 0
        if not values:
            return evidence + 2.5 * words.ERROR_FIELD.fits(path)
        if (kind.topic, path) in self._telling:
            return max(evidence, _ENOUGH)
        known = any(path == telling for _, telling in self._telling)
        outcome = words.FAILURE.fits(*values) or words.UNDO.fits(*values)
        named = words.KIND_FIELD.fits(path)
        return evidence + named + _ENOUGH * (known + (outcome and (named or "false" not in values)))

    def _tells_repeats_apart(self, groups: list[list[Sighting]]) -> bool:
        """Most sagas have each value once, as they have one reply from each of several parallel steps."""
        homes = [{self._home[each] for each in seen} for seen in groups]
        sagas = len(set().union(*homes))
        once = sum(map(len, homes)) > 0.93 * sum(map(len, groups))
        return sagas > 5 and once and all(len(each) > 0.55 * sagas for each in homes)

    def _clarity(self, split: Split) -> tuple[bool, bool, bool, int, bool]:
        """Of splits that explain about as much, a field that every record fills reads best and lasts longest."""
        path = next(iter(split)).path
        by_value = all(any(test.values) for test in split)
        named = by_value and words.KIND_FIELD.fits(path)
        return by_value, by_value and path in self._common, named, len(split), words.ERROR_FIELD.fits(path)

    def _pin_labels(self, kind: Kind) -> None:
        """Where a type field had one value only, name it: a value that comes later will mean something else."""
        if any(test.values for test in kind.tests):
            return
        for path in sorted({path for _, path in self._telling}):
            texts = {each.fields.get(path) for each in kind.sightings}
            if len(texts) == 1 and (text := texts.pop()) and not is_prose(text):
                kind.tests += (Test(path, "is", (text,)),)
                return


def _presence(path: str, blanks: bool, sighting: Sighting) -> Test:
    """With `blanks` the field is left empty rather than out, as Protobuf does."""
    if sighting.fields.get(path) == "":
        return Test(path, "is", ("",))
    if path not in sighting.fields:
        return Test(path, "lacks")
    return Test(path, "filled" if blanks and sighting.fields[path] else "has")


def _value_test(path: str, sighting: Sighting) -> Test:
    text = sighting.fields.get(path)
    if text is None:
        return Test(path, "lacks")
    head, colon, _ = text.partition(": ")
    return Test(path, "prefix", (head + ":",)) if colon and " " not in head else Test(path, "is", (text,))
