"""Measures how much a way of grouping records tells about what happens around them."""

from collections import Counter
from collections.abc import Hashable
from math import lgamma, log

from saga_monitor.discovery.kinds import Kind
from saga_monitor.discovery.sightings import Sighting


def contexts_of(sagas: list[list[Sighting]], leaves: list[Kind]) -> dict[Sighting, tuple[Hashable, ...]]:
    """For each record, several views of what happens around it."""
    numbers = {each: number for number, kind in enumerate(leaves) for each in kind.sightings}
    contexts: dict[Sighting, tuple[Hashable, ...]] = {}
    for saga in sagas:
        kinds = [-1, *(numbers[each] for each in saga), -1, -1]
        company = frozenset(kinds)
        ranks: Counter[int] = Counter()
        for place, each in enumerate(saga):
            before, own, after, later = kinds[place : place + 4]
            ranks[own] += 1
            contexts[each] = (before, after, (before, after), later, ranks[own], company, len(saga) - place)
    return contexts


def gain(groups: list[Counter[Hashable]]) -> float:
    """The log of how much likelier the counts are with a distribution for each group than with one for all."""
    pooled: Counter[Hashable] = Counter()
    for group in groups:
        pooled.update(group)
    total = pooled.total()
    apart = sum(
        sum(lgamma(count + pooled[key] / total) - lgamma(pooled[key] / total) for key, count in group.items())
        - lgamma(group.total() + 1)
        for group in groups
    )
    return apart + entropy(list(pooled.values()))


def entropy(counts: list[int]) -> float:
    total = sum(counts)
    return -sum(count * log(count / total) for count in counts)
