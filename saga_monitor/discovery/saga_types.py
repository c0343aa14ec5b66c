"""Sorts sagas into types, by the record that opens them and the records that follow."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

from saga_monitor.discovery import words
from saga_monitor.discovery.kinds import Kind, Test
from saga_monitor.discovery.sightings import Sighting, grouped, is_prose, is_uuid, paths_of, share

Saga = list[Sighting]
Kinds = dict[Sighting, Kind]

_MOST_LABELS = 12


def saga_types(sagas: list[Saga], kinds: Kinds) -> list[list[Saga]]:
    """The sagas of each type. Where types share a kind of record, `kinds` is narrowed to tell them apart."""
    types: list[list[Saga]] = []
    by_opening = grouped(sagas, lambda saga: kinds[saga[0]])
    for group in sorted(by_opening.values(), key=lambda group: -sum(map(len, group))):
        fits = [(_fit(group, known, kinds), number) for number, known in enumerate(types)]
        if fits and max(fits)[0] > 0:
            types[max(fits)[1]] += group
        else:
            types += _by_type_field(group, kinds)
    types = [group for group in types if sum(len({kinds[each] for each in saga}) > 1 for saga in group) > 1]
    owners = {each: number for number, group in enumerate(types) for saga in group for each in saga}
    for kind, seen in grouped(owners, kinds.__getitem__).items():
        by_type = grouped(seen, owners.__getitem__)
        for own in by_type.values() if len(by_type) > 1 else ():
            others = [each for each in seen if owners[each] != owners[own[0]]]
            test = next((test for test in _common_tests(own) if not any(map(test.holds, others))), None)
            if test:
                kinds.update(dict.fromkeys(own, kind.narrowed(test, own)))
            else:
                kind.foreign = True
    return types


def _fit(group: list[Saga], known: list[Saga], kinds: Kinds) -> float:
    """Above 0 for sagas of the known type whose start was cut off, or which start in another way."""
    usual = {kinds[each] for saga in known for each in saga}
    if kinds[group[0][0]] in usual:
        return share(kinds[each] in usual for saga in group for each in saga) - 0.4
    later = {kinds[each] for saga in group for each in saga[1:]}
    return share(kind in usual for kind in later) - 0.8 if 2 * len(later) > len(usual) else 0


def _by_type_field(group: list[Saga], kinds: Kinds) -> list[list[Saga]]:
    """Sagas that open alike are several types where a field of that record decides nearly all that follows."""
    for path in paths_of(saga[0] for saga in group):
        parts = list(grouped(group, lambda saga, path=path: saga[0].fields.get(path)).values())  # type: ignore[misc]
        if not 1 < len(parts) <= _MOST_LABELS or min(map(len, parts)) < 3:
            continue
        later = [{kinds[each] for saga in part for each in saga[1:]} for part in parts]
        endings = min(len(Counter(kinds[saga[-1]] for saga in part)) for part in parts)
        apart = all(len(one & other) < 0.5 * min(len(one), len(other)) for one, other in combinations(later, 2))
        if apart and min(map(len, later)) > 2 and (endings > 1 or words.KIND_FIELD.fits(path)):
            return parts
    return [group]


def _common_tests(seen: list[Sighting]) -> Iterator[Test]:
    """Tests that all these records pass, the most lasting first."""
    paths = [path for path in seen[0].fields if all(path in each.fields for each in seen)]
    for path in sorted(paths, key=lambda path: not words.KIND_FIELD.fits(path)):
        texts = {each.fields[path] or "" for each in seen}
        if len(texts) == 1 and not any(not text or is_uuid(text) or is_prose(text) for text in texts):
            yield Test(path, "is", tuple(texts))
    yield from (Test(path, "has") for path in paths)
