"""Where the stored sagas stand now, and what among it needs a person. No count reads the sagas' table."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from saga_monitor.store.columns import join_names, split_names
from saga_monitor.store.metrics import SAGAS_BY_STATE, STUCK, read_counters

NO_STEP = ","
"""Stands for the step of a saga that waits for none, only for the word of its end. No step has this name."""


@dataclass(frozen=True)
class WaitingPoint:
    type: str
    state: str
    step: str


class SagaCounts:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], list[tuple[str, list[str], int]]] = {}
        for (name, saga_type, state, steps), count in read_counters((SAGAS_BY_STATE, STUCK)).items():
            if count:
                self._rows.setdefault((name, saga_type), []).append((state, split_names(steps) or [NO_STEP], count))

    @property
    def types(self) -> set[str]:
        return {saga_type for _, saga_type in self._rows}

    def count(self, saga_type: str = "", states: Collection[str] = (), step: str = "", *, stuck: bool = False) -> int:
        """What is left empty does not narrow the count."""
        return sum(
            count
            for each in ([saga_type] if saga_type else self.types)
            for state, steps, count in self._rows.get((STUCK if stuck else SAGAS_BY_STATE, each), ())
            if (not states or state in states) and (not step or step in steps)
        )

    def columns_with(self, step: str) -> list[str]:
        """The values of `Saga.at_steps` that name this step."""
        found = (steps for rows in self._rows.values() for _, steps, _ in rows if step in steps)
        return sorted({join_names([step]), *map(join_names, found)})

    def stuck_by_step(self) -> list[tuple[WaitingPoint, int]]:
        """Most first. A saga that waits for several steps side by side counts at each."""
        places: Counter[WaitingPoint] = Counter()
        for saga_type in sorted(self.types):
            for state, steps, count in sorted(self._rows.get((STUCK, saga_type), ())):
                places.update({WaitingPoint(saga_type, state, step): count for step in steps})
        return places.most_common()
