"""Decides which faults come when, from the seed alone."""

from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple, TypeVar

from harness.chaos.faults import BY_NAME, BY_TARGET, Fault

T = TypeVar("T")

# The faults of one round overlap. No two have one target.
_ROUND_TARGETS = (
    ("ingest", "work", "web", "redis", "bank"),
    ("ingest", "work", "web", "postgres", "definitions"),
    ("ingest", "work", "kafka", "redis"),
    ("ingest", "work", "web", "postgres", "redis"),
    ("ingest", "work", "web", "kafka", "postgres"),
)
# Each fault starts at a random time within this many seconds.
_SPREAD_SECONDS = 2
# These servers go last, since no process reaches a failpoint while one of them is unavailable.
_DELAYS = {"kafka": _SPREAD_SECONDS, "postgres": _SPREAD_SECONDS}


class PlannedFault(NamedTuple):
    """A fault with its delay from the round's start, its duration, and the number that chooses its victim."""

    fault: Fault
    delay: float
    seconds: float
    choice: int


Round = list[PlannedFault]


def random_rounds(seed: int, count: int) -> list[Round]:
    """Return whole rounds with at least `count` faults, and with all that the run's coverage needs.

    Each fault comes once before any of its target comes twice.
    """
    random = Random(seed)
    faults_by_target = {target: _shuffled_forever(random, faults) for target, faults in BY_TARGET.items()}
    round_targets = _shuffled_forever(random, _ROUND_TARGETS)
    rounds: list[Round] = []
    while sum(map(len, rounds)) < count or not _is_covering(rounds):
        rounds.append(
            [_plan(random, next(faults_by_target[target]), _DELAYS.get(target, 0)) for target in next(round_targets)]
        )
    return rounds


def named_rounds(seed: int, names: Sequence[str]) -> list[Round]:
    """Return one round for each name. Faults that are to overlap are joined by ` + `."""
    random = Random(seed)
    return [[_plan(random, BY_NAME[name], 0) for name in round_name.split(" + ")] for round_name in names]


def _is_covering(rounds: Sequence[Round]) -> bool:
    """Whether the rounds stop the consumer, and kill a rebuild."""
    faults = {planned.fault for round_ in rounds for planned in round_}
    _, *rebuild_kills = BY_TARGET["definitions"]
    return not faults.isdisjoint(BY_TARGET["bank"]) and not faults.isdisjoint(rebuild_kills)


def _plan(random: Random, fault: Fault, delay: float) -> PlannedFault:
    delay += random.uniform(0, _SPREAD_SECONDS)
    return PlannedFault(fault, delay, seconds=random.uniform(*fault.seconds), choice=random.randrange(100))


def _shuffled_forever(random: Random, items: Sequence[T]) -> Iterator[T]:
    """Yield the items endlessly, each once in a random order before any comes again."""
    while True:
        yield from random.sample(items, len(items))
