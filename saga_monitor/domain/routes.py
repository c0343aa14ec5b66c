"""Routes: a definition's matches, arranged by what a record that fits one means."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from saga_monitor.domain.definition import Definition, Match, Signal, Step, slot
from saga_monitor.domain.fields import Field


@dataclass(frozen=True, eq=False, slots=True)
class Route:
    match: Match
    signal: str
    """A step's signal, the saga's own `completed` or `failed`, or `also`."""
    steps: tuple[str, ...]
    """Empty for the saga's own matches. Several for a reply that names no step."""
    slot: str
    results: tuple[Field | None, ...]
    """The `result` field of each of those steps."""
    nameless: bool
    opens_replies: bool
    """Nameless replies are told apart by the times of these records."""


def opener(step: Step, signal: str) -> Signal:
    """The signal that a nameless reply of this kind answers."""
    return "compensating" if signal == "compensated" and "compensating" in step.signals else "started"


@lru_cache(maxsize=1024)
def routes_of(definition: Definition) -> tuple[Route, ...]:
    written: dict[tuple[str, Match, str | None], dict[str, Match]] = defaultdict(dict)
    for step, signal, match in definition.matches():
        # One record may well start several steps, so a shared `started` is no nameless reply.
        shareable = step and signal != "started"
        written[signal, match, None if shareable else step][step] = match
    openers = {
        slot(step, opener(definition.steps[step], signal))
        for (signal, _, _), by_step in written.items()
        if len(by_step) > 1
        for step in by_step
    }
    routes = []
    for (signal, match, _), by_step in written.items():
        name = slot(",".join(by_step), signal)
        steps = tuple(step for step in by_step if step)
        results = tuple(by_step[step].result if signal == "completed" else None for step in steps)
        routes.append(Route(match, signal, steps, name, results, len(steps) > 1, name in openers))
    return tuple(routes)


@lru_cache(maxsize=1024)
def nameless_routes(definition: Definition) -> dict[str, Route]:
    return {route.slot: route for route in routes_of(definition) if route.nameless}
