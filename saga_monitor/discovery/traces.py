"""One saga type's sagas, each reduced to the order in which its kinds of record first came."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

from saga_monitor.discovery import words
from saga_monitor.discovery.kinds import Kind
from saga_monitor.discovery.sightings import Sighting, grouped, share


@dataclass(eq=False)
class Move:
    """A kind of record or, for a reply that names no step, that reply to one command."""

    number: int
    kinds: list[Kind]
    answers: "Move | None" = None
    sightings: list[Sighting] = field(default_factory=list)

    def __hash__(self) -> int:
        # Sets of moves then iterate alike in every run, and so one sample always gives one draft.
        return self.number

    @property
    def topic(self) -> str:
        return self.kinds[0].topic

    @cached_property
    def names(self) -> list[str]:
        return [self.topic, *self.kinds[0].labels]

    @cached_property
    def sounds_failed(self) -> bool:
        with_reason = share(
            any(each.fields[path] and words.ERROR_FIELD.fits(path) for path in each.value_paths)
            for each in self.sightings[:50]
        )
        return words.FAILURE.fits(*self.names) or with_reason > 0.8

    @cached_property
    def sounds_undoing(self) -> bool:
        return words.UNDO.fits(*self.names)


@dataclass(eq=False)
class Trace:
    moves: dict[Move, Sighting]
    """In order, each with its first record."""
    retried: set[Move]
    """The moves after which the one before was sent again."""
    dead_lettered: bool

    def __contains__(self, move: Move) -> bool:
        return move in self.moves

    @property
    def last(self) -> Move:
        return next(reversed(self.moves))

    def before(self, move: Move) -> list[Move]:
        order = list(self.moves)
        return order[: order.index(move)]


class Log:
    def __init__(self, traces: list[Trace]) -> None:
        self.traces = traces
        self.moves = list(dict.fromkeys(move for trace in traces for move in trace.moves))
        self.having = {move: [trace for trace in traces if move in trace] for move in self.moves}
        self._earlier: Counter[tuple[Move, Move]] = Counter()
        for trace in traces:
            self._earlier.update(combinations(trace.moves, 2))

    def together(self, one: Move, other: Move) -> int:
        return self._earlier[one, other] + self._earlier[other, one]

    def precedes(self, one: Move, other: Move) -> bool:
        """Nearly always, since clocks differ."""
        return self._earlier[one, other] > 0.92 * self.together(one, other)

    def implies(self, one: Move, other: Move) -> float:
        return self.together(one, other) / len(self.having[one])

    def ordered(self, moves: Iterable[Move]) -> list[Move]:
        """By how many of the others usually come first."""
        among = list(moves)
        ahead = {
            move: {other for other in among if self._earlier[other, move] > self._earlier[move, other]}
            for move in among
        }
        ordered: list[Move] = []
        while among:
            # Staying with the same sagas keeps the steps of one branch together.
            following = min(
                among,
                key=lambda move: (
                    len(ahead[move].difference(ordered)),
                    -self.implies(move, ordered[-1]) if ordered else 0,
                    move.number,
                ),
            )
            ordered.append(following)
            among.remove(following)
        return ordered

    def alternatives(self) -> list[list[Move]]:
        """The sets of moves that one kind was split into, where no saga has two of a set."""
        families = grouped(self.moves, lambda move: move.kinds[0].parent)
        return [
            family
            for parent, family in families.items()
            if parent and len(family) > 1 and not any(move.answers for move in family)
            if not any(self.together(one, other) for one, other in combinations(family, 2))
        ]

    def merged(self, groups: Iterable[list[Move]]) -> "Log":
        """With each group of moves as one."""
        leaders = {}
        for leader, *rest in groups:
            for move in rest:
                leader.kinds += move.kinds
                leader.sightings += move.sightings
                leaders[move] = leader
        for trace in self.traces:
            trace.moves = {leaders.get(move, move): seen for move, seen in trace.moves.items()}
        return Log(self.traces)
