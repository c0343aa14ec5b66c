"""When a bulk retry has seen enough to halt, and how far it may run ahead of the answers."""

from saga_monitor.domain.times import SECOND, Micros

DEFAULT_RATE, SLOWEST_RATE, FASTEST_RATE = 20.0, 0.001, 100_000.0
DEFAULT_CANARY = 3

SKIPS = {
    "closed": "Recovered or resolved before its turn",
    "under_way": "A retry of it was under way",
    "other_bulk": "In another bulk retry",
    "unsafe": "Unsafe: only a forced retry sends it",
    "nowhere": "Its topic is not known",
    "not_followed": "Its saga's definition is gone",
    "refused": "Its destination is missing, or refused it",
}

_WINDOW, _FEWEST_FAILURES, _WORST_SHARE = 50, 5, 0.2
_FEWEST_AHEAD, _SHORTEST_PATIENCE = 50, 10 * SECOND


def with_outcome(recent: str, *, failed: bool) -> str:
    """The latest outcomes are kept as text: `x` for one that came back dead or stayed silent, `.` for any other."""
    return (recent + ("x" if failed else "."))[-_WINDOW:]


def too_many_failed(recent: str) -> bool:
    failures = recent.count("x")
    return failures >= _FEWEST_FAILURES and failures > _WORST_SHARE * len(recent)


def most_unanswered(rate: float, slowest_canary: Micros) -> int:
    """Silence shows only after the step's timeout, by when every letter could have gone to a service that is down."""
    return max(_FEWEST_AHEAD, round(rate * max(_SHORTEST_PATIENCE, 3 * slowest_canary) / SECOND))
