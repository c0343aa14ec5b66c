"""What a field does across a saga's records, which tells whether it can name their kinds."""

from collections import Counter
from itertools import pairwise

from saga_monitor.discovery.sightings import Sighting, grouped, paths_of, share


def common_paths(sagas: list[list[Sighting]]) -> set[str]:
    """The fields that most sagas have somewhere, of those that open with one sort of record."""
    common: set[str] = set()
    for alike in grouped(sagas, lambda saga: (saga[0].topic, *saga[0].fields)).values():
        spread = Counter(path for saga in alike for path in paths_of(saga))
        if len(alike) >= min(5, len(sagas) // 3):
            common.update(path for path, count in spread.items() if count >= 0.7 * len(alike))
    return common


def counter_paths(sagas: list[list[Sighting]]) -> set[str]:
    """The fields that number a saga's records, as an event store's version does."""
    rises: dict[str, list[bool]] = {}
    for saga in sagas:
        for one, other in pairwise(saga):
            for path, text in other.fields.items():
                before = one.fields.get(path)
                if text and before and len(text) + len(before) < 12 and (text + before).isdecimal():
                    rises.setdefault(path, []).append(int(text) - int(before) == 1 or one.fields == other.fields)
    return {path for path, steps in rises.items() if share(steps) > 0.97}


def attribute_paths(sagas: list[list[Sighting]]) -> set[str]:
    """The fields that a saga's first record sets and later ones pass on unchanged, such as a currency."""
    passed_on = {path for saga in sagas for each in saga[1:] for path in each.fields if path in saga[0].fields}
    varying = {
        path
        for saga in sagas
        for path in paths_of(saga)
        if len({each.fields[path] for each in saga if path in each.fields}) > 1
    }
    return passed_on - varying
