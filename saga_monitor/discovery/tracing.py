"""Turns one saga type's records into its log."""

from collections import Counter
from collections.abc import Collection
from itertools import combinations, groupby, pairwise

from saga_monitor.discovery import words
from saga_monitor.discovery.kinds import Kind
from saga_monitor.discovery.sightings import Sighting, grouped, share
from saga_monitor.discovery.traces import Log, Move, Trace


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
