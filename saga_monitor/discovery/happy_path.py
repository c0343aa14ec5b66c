"""Tells the moves that carry a saga forward from those that roll it back.

Successes have one long way to their end. Failures leave that way at many points, and then share their last moves.
"""

from dataclasses import dataclass
from math import log as ln

from saga_monitor.discovery import words
from saga_monitor.discovery.sightings import grouped, is_prose, share
from saga_monitor.discovery.traces import Log, Move, Trace

_MOST_CANDIDATES = 40
_FINALISTS = 6
_CLEAR_LEAD = 1.0


@dataclass
class Outcomes:
    successes: list[Trace]
    forward: list[Move]
    """In order."""
    backward: list[Move]
    asides: list[Move]
    doubtful: bool = False
    """Another way through the saga looked nearly as much like success."""


def outcomes_of(log: Log) -> Outcomes:
    variants = sorted(grouped(log.traces, lambda trace: frozenset(trace.moves)).values(), key=len, reverse=True)
    candidates = variants[:_MOST_CANDIDATES]
    ranked = sorted(((_likelihood(log, each, candidates), each) for each in candidates), key=lambda pair: -pair[0])
    readings = []
    for score, variant in ranked[:_FINALISTS]:
        reading = _read_as_success(log, variant)
        # A reading that needs many optional steps has usually taken rollbacks for other ways to succeed.
        readings.append((score - 0.5 * min(6, len(set(reading.forward).difference(variant[0].moves))), reading))
    top, best = max(readings, key=lambda pair: pair[0])
    best.doubtful = any(
        top - score < _CLEAR_LEAD and set(other.forward) - set(best.forward) for score, other in readings
    )
    return best


def _read_as_success(log: Log, best: list[Trace]) -> Outcomes:
    path = list(best[0].moves)
    finals = {trace.last for trace in best}
    asides = []
    if len(finals) == 1 and len(path) > 2 and _ends_failures_too(log, path):
        asides.append(path.pop())
        finals = {[move for move in trace.moves if move in path][-1] for trace in best}

    off = [move for move in log.moves if move not in path and move not in asides]
    reached = [trace for trace in log.traces if finals <= trace.moves.keys()]
    asides += [move for move in off if _is_afterthought(log, move, finals)]
    off = [move for move in off if move not in asides]
    bad = {move for move in off if _is_bad(log, move, reached)}
    successes = [
        trace for trace in reached if not any(move in bad and move not in trace.retried for move in trace.moves)
    ]
    successes += _other_endings(log, path, [move for move in off if not any(move in trace for trace in successes)])
    onward = {move for move in off if share(trace in successes for trace in log.having[move][:300]) > 0.1}
    onward |= {move for move in off if move not in bad and _is_detour(log, move, path)}
    onward -= {move for move in onward if _was_overcome(move, successes)}
    forward = log.ordered([*path, *onward])
    backward = log.ordered(move for move in off if move not in onward)
    return Outcomes(successes, forward, backward, asides)


def _likelihood(log: Log, variant: list[Trace], variants: list[list[Trace]]) -> float:
    """How much these sagas look like the successful ones, given how all the others would then have to be read."""
    path = list(variant[0].moves)
    own = set(path)
    landings: set[Move] = set()
    leaps: set[Move] = set()
    too_long = extended = bare = straying = 0
    for other in variants:
        order = list(other[0].moves)
        strays = [move for move in order if move not in own]
        skipped = [move for move in path if move not in other[0]]
        if not strays:
            leaps.update([move for move in order if any(log.precedes(gap, move) for gap in skipped)][:1])
            continue
        straying += len(other)
        done = order.index(strays[0])
        rejoined = [move for move in order[done:] if move in own and any(log.precedes(gap, move) for gap in skipped)]
        landings.update(rejoined[:1])
        if not skipped and order[-1] not in own and not any(move.sounds_failed for move in strays):
            extended += len(other)
        elif skipped and not rejoined:
            # A rollback has a failure, an end, and about as much to undo as was done.
            too_long += len(other) * (len(strays) > done + 2)
            final = not any(longer[0].moves.keys() > other[0].moves.keys() for longer in variants)
            bare |= final and len(strays) == 1 and done > 1 and not strays[0].sounds_failed
    score = ln(len(variant)) + 0.1 * min(len(path), 10)
    score -= (
        1.5 * min(len(landings), 3) + 0.7 * min(len(leaps - landings), 2) + 3 * too_long / max(straying, 1) + 0.6 * bare
    )
    score -= 6 * min(1, extended / len(variant)) + 2 * share(trace.dead_lettered for trace in variant)
    score -= 4 * any(move.sounds_failed for move in path[1:]) + 2 * any(move.sounds_undoing for move in path[1:])
    score += words.SUCCESS.fits(*path[-1].names)
    return score - _complaints(path) - 0.7 * _returns(path) - 10 * (len(path) == 1)


def _complaints(path: list[Move]) -> float:
    """A sentence that turns up midway is more often a failure's reason than anything else."""
    told = set(path[0].sightings[0].fields.values())
    return float(
        any(is_prose(text) and text not in told for move in path for text in move.sightings[0].fields.values())
    )


def _returns(path: list[Move]) -> int:
    """How many topics the path goes back to after it has moved on, as undoing does."""
    topics = [move.topic for move in path if not move.answers]
    twice = {topic for topic in topics if topics.count(topic) == 2}
    return min(2, sum(topics[topics.index(topic) + 1] != topic for topic in twice))


def _ends_failures_too(log: Log, path: list[Move]) -> bool:
    """The last move may be a notice that is sent however the saga went."""
    straying = [trace for trace in log.traces if not trace.moves.keys() <= set(path)]
    cut_short = [trace for trace in straying if path[-2] not in trace]
    if share(path[-1] in trace for trace in cut_short) < 0.6:
        return False
    noticed = [trace for trace in cut_short if path[-1] in trace]
    exits = {sum(move in trace for move in path) for trace in noticed}
    return len(exits) > 1 or share(any(move.sounds_failed for move in trace.moves) for trace in noticed) > 0.5


def _is_afterthought(log: Log, move: Move, finals: set[Move]) -> bool:
    after_the_end = all(log.precedes(final, move) and log.implies(move, final) > 0.9 for final in finals)
    company = (other for trace in log.having[move][:50] for other in trace.moves)
    return after_the_end and not any(other.sounds_failed or other.sounds_undoing for other in company)


def _is_bad(log: Log, move: Move, reached: list[Trace]) -> bool:
    ends = share(trace.last is move for trace in log.having[move]) >= 0.5
    return (ends and share(trace in reached for trace in log.having[move][:300]) < 0.4) or (
        words.FAILURE.fits(*move.names) or (move.sounds_undoing and move.sounds_failed)
    )


def _was_overcome(move: Move, successes: list[Trace]) -> bool:
    return words.FAILURE.fits(*move.names) or share(move in trace.retried for trace in successes if move in trace) > 0.5


def _is_detour(log: Log, move: Move, path: list[Move]) -> bool:
    """Sagas take it in place of a part of the path, and then go on along the path."""
    replaced = [other for other in path if not log.together(move, other)]
    rejoined = [
        other for other in path if log.precedes(move, other) and any(log.precedes(gap, other) for gap in replaced)
    ]
    return any(log.implies(move, other) >= 0.5 for other in rejoined) and not move.sounds_undoing


def _other_endings(log: Log, path: list[Move], off: list[Move]) -> list[Trace]:
    """Sagas that leave the path later than others that were undone, and are never undone, ended well another way."""
    exits: dict[Move, list[Trace]] = {}
    for trace in log.traces:
        if first := next((move for move in trace.moves if move in off), None):
            exits.setdefault(first, []).append(trace)
    tails = {first: {move for trace in seen for move in trace.moves if move in off} for first, seen in exits.items()}
    depths = {first: max(len(trace.before(first)) for trace in seen) for first, seen in exits.items()}
    twins = {move: family[0] for family in log.alternatives() if set(off).issuperset(family) for move in family}
    usual = {field for move in path for field in move.sightings[0].fields}
    # What a rollback shares with the others: its moves, and a field such as a reason.
    traits = {
        first: {*(twins.get(move, move) for move in tail), *(first.sightings[0].fields.keys() - usual)}
        for first, tail in tails.items()
    }
    found = []
    for first, seen in exits.items():
        undone_earlier = [tails[other] for other in exits if depths[other] <= depths[first] and other is not first]
        undone_earlier = [tail for tail in undone_earlier if len(tail) > 1]
        commonest = max(grouped(seen, lambda trace: frozenset(trace.moves)).values(), key=len)
        tail = {move for move in commonest[0].moves if move in off}
        if any(move.sounds_failed or move.sounds_undoing for move in tail) or _complaints([path[0], *tail]):
            continue
        shared = any(traits[first] & traits[other] for other in exits if other is not first)
        spoken = any(words.FAILURE.fits(*other.names) for other in exits)
        if any(trace.dead_lettered for trace in seen):
            continue
        if len(commonest) > 2 and not shared and depths[first] > 1 and (undone_earlier or (spoken and len(tail) == 1)):
            found += commonest
    return found
