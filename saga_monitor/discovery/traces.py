"""One saga type's sagas, each reduced to the order in which its kinds of record first came."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, groupby, pairwise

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


def log_of(
    sagas: list[list[Sighting]], kinds: dict[Sighting, Kind], lettered: Collection[Sighting]
) -> tuple[Log, list[Kind]]:
    """The log, and the kinds that only comment on the others. `lettered` has the records of sagas with a letter."""
    sagas = _with_ties_settled(sagas, kinds)
    runs = [[kinds[each] for each in saga] for saga in sagas]
    echoing = _echoing(runs)
    asides = [kind for kind in dict.fromkeys(kind for run in runs for kind in run) if _is_aside(kind, runs, echoing)]
    known: dict[tuple[Kind, Move | None], Move] = {}
    traces = []
    for saga in sagas:
        order: list[tuple[Move, Sighting]] = []
        command = None
        for each in saga:
            kind = kinds[each]
            if kind in asides or (kind in echoing and command is None):
                continue
            answers = command if kind in echoing else None
            move = known.setdefault((kind, answers), Move(len(known), [kind], answers))
            command = command if answers else move
            move.sightings.append(each)
            order.append((move, each))
        firsts = {move: found[0][1] for move, found in grouped(order, lambda pair: pair[0]).items()}
        moves = [move for move, _ in order]
        retried = {middle for one, middle, again in zip(moves, moves[1:], moves[2:], strict=False) if one is again}
        if firsts:
            traces.append(Trace(firsts, retried, any(each in lettered for each in saga)))
    whole = Log(traces)
    return Log([trace for trace in traces if not _lacks_its_start(trace, whole)] or traces), asides


def _with_ties_settled(sagas: list[list[Sighting]], kinds: dict[Sighting, Kind]) -> list[list[Sighting]]:
    """Records of one instant take the order that their kinds have in the other sagas."""
    earlier = Counter(
        (kinds[one], kinds[other])
        for saga in sagas
        for one, other in combinations(saga[:60], 2)
        if one.time < other.time
    )
    settled = []
    for saga in sagas:
        order: list[Sighting] = []
        for _, same in groupby(saga, lambda each: each.time):
            tied = list(same)
            lateness = {
                each: sum(
                    earlier[kinds[other], kinds[each]] > earlier[kinds[each], kinds[other]] for other in tied[:20]
                )
                for each in tied
            }
            order += sorted(tied, key=lateness.__getitem__)
        settled.append(order)
    return settled


def _echoing(runs: list[list[Kind]]) -> set[Kind]:
    """The kinds that come again and again in a saga, each time after another kind."""
    causes: dict[Kind, list[int]] = {}
    for run in runs:
        for kind, pairs in grouped(pairwise(run), lambda pair: pair[1]).items():
            causes.setdefault(kind, []).append(len({before for before, _ in pairs} - {kind}))
    return {
        kind
        for kind, counts in causes.items()
        if share(count > 1 for count in counts) >= (0.3 if sum(count > 2 for count in counts) > 1 else 0.6)
        and sum(count > 1 for count in counts) > 1
        and share(run[0] is kind for run in runs) < 0.5
    }


def _is_aside(kind: Kind, runs: list[list[Kind]], echoing: set[Kind]) -> bool:
    """A reply has a refusal that it never follows. An audit record follows everything."""
    if words.AUDIT.fits(kind.topic) and share(other.topic == kind.topic for run in runs for other in run) < 0.7:
        return True
    if kind not in echoing:
        return False
    following = grouped((pair for run in runs for pair in pairwise([*run, None])), lambda pair: pair[0])
    rates = [share(after is kind for _, after in pairs) for other, pairs in following.items() if other is not kind]
    longest = max(map(set, runs), key=len)
    branching = any(not longest.issuperset(run) for run in runs)
    return (branching and min(rates, default=0) > 0.5) or sum(rate > 0.45 for rate in rates) < 2


def _lacks_its_start(trace: Trace, log: Log) -> bool:
    first = next(iter(trace.moves))
    return any(log.precedes(move, first) and log.implies(first, move) >= 0.5 for move in log.moves if move not in trace)
