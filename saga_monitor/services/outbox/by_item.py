"""Finds the letters or sends of a step that have an item in common with another, without comparing every pair."""

from collections import defaultdict
from typing import Generic, TypeVar

from saga_monitor.domain.items import Items

T = TypeVar("T")


class ByItem(Generic[T]):
    """Holds values under the items that they concern. As in `domain.items.overlap`, naming none means them all."""

    def __init__(self) -> None:
        self._values: list[T] = []
        self._of_whole_step: list[int] = []
        self._of_item: dict[str, list[int]] = defaultdict(list)

    def add(self, items: Items, value: T) -> None:
        for indexes in [self._of_item[item] for item in items] or [self._of_whole_step]:
            indexes.append(len(self._values))
        self._values.append(value)

    def overlapping(self, items: Items) -> list[T]:
        """List the values that concern any of these items, in the order in which they were added."""
        if not items:
            return list(self._values)
        indexes = {index for item in items for index in self._of_item.get(item, ())}
        return [self._values[index] for index in sorted(indexes.union(self._of_whole_step))]
