"""Counts the stored sagas by type, state and step. It reads the counters, and never the table of sagas."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from saga_monitor.store.columns import join_names, split_names
from saga_monitor.store.metrics import SAGAS_BY_STATE, STUCK, read_counters

NO_STEP = ","
"""Stands for the step of a saga that waits for no step, only for the signal of its end. No step has this name."""


@dataclass(frozen=True)
class WaitingPoint:
    """A step at which sagas of one type and state are waiting."""

    type: str
    state: str
    step: str


class _CounterRow(NamedTuple):
    """How many sagas of one type have this state and are at exactly these steps."""

    state: str
    steps: list[str]
    sagas: int


class SagaCounts:
    """A snapshot of the counters of sagas, read with one query."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], list[_CounterRow]] = {}
        """By the counter's name and the saga type."""
        for (counter, saga_type, state, steps), count in read_counters((SAGAS_BY_STATE, STUCK)).items():
            if count:
                row = _CounterRow(state, split_names(steps) or [NO_STEP], count)
                self._rows.setdefault((counter, saga_type), []).append(row)

    @property
    def types(self) -> set[str]:
        """The saga types of which at least one saga is stored."""
        return {saga_type for _, saga_type in self._rows}

    def count(self, saga_type: str = "", states: Collection[str] = (), step: str = "", *, stuck: bool = False) -> int:
        """Count the sagas that match. An argument that is left empty does not narrow the count."""
        counter = STUCK if stuck else SAGAS_BY_STATE
        saga_types = {saga_type} if saga_type else self.types
        return sum(
            row.sagas
            for name in saga_types
            for row in self._rows.get((counter, name), ())
            if (not states or row.state in states) and (not step or step in row.steps)
        )

    def at_steps_values(self, step: str) -> list[str]:
        """Return the values of the column `Saga.at_steps` that name this step."""
        values = {join_names(row.steps) for rows in self._rows.values() for row in rows if step in row.steps}
        return sorted(values | {join_names([step])})

    def stuck_by_step(self) -> list[tuple[WaitingPoint, int]]:
        """Count the stuck sagas at each step, most first. A saga that waits for parallel steps counts at each."""
        stuck: Counter[WaitingPoint] = Counter()
        for saga_type in sorted(self.types):
            for row in sorted(self._rows.get((STUCK, saga_type), ())):
                stuck.update({WaitingPoint(saga_type, row.state, step): row.sagas for step in row.steps})
        return stuck.most_common()
