"""Which faults come when. It follows from the seed alone."""

from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple, TypeVar

from harness.chaos.faults import BY_NAME, BY_TARGET, Fault

T = TypeVar("T")

# The faults of one round overlap. No two have one target.
_ROUNDS = (
    ("ingest", "work", "web", "redis"),
    ("ingest", "work", "web", "postgres"),
    ("ingest", "work", "kafka", "redis"),
    ("ingest", "work", "web", "postgres", "redis"),
    ("ingest", "work", "web", "kafka", "postgres"),
)
_SERVERS = ("kafka", "postgres")


class Planned(NamedTuple):
    fault: Fault
    delay: float
    seconds: float
    choice: int


Round = list[Planned]


def dealt(seed: int, count: int) -> list[Round]:
    """Whole rounds of at least `count` faults. Every kind comes once before any of its target comes twice."""
    random = Random(seed)
    decks = {target: _deck(random, faults) for target, faults in BY_TARGET.items()}
    shapes = _deck(random, _ROUNDS)
    rounds: list[Round] = []
    while sum(map(len, rounds)) < count:
        # Servers go last, since no process reaches a trap while one of them is away.
        rounds.append([_plan(random, next(decks[each]), 2 * (each in _SERVERS)) for each in next(shapes)])
    return rounds


def named(seed: int, names: Sequence[str]) -> list[Round]:
    """One round for each name. Faults that are to overlap are joined by ` + `."""
    random = Random(seed)
    return [[_plan(random, BY_NAME[name], 0) for name in each.split(" + ")] for each in names]


def _plan(random: Random, fault: Fault, delay: float) -> Planned:
    return Planned(fault, delay + random.uniform(0, 2), random.uniform(*fault.seconds), random.randrange(100))


def _deck(random: Random, cards: Sequence[T]) -> Iterator[T]:
    while True:
        yield from random.sample(cards, len(cards))
