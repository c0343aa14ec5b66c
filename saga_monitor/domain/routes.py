"""Arranges a definition's matches as routes, each of which says what a record that fits it means."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from saga_monitor.domain.definition import Definition, Match, Signal, Step, slot
from saga_monitor.domain.fields import Field


@dataclass(frozen=True, eq=False, slots=True)
class Route:
    """One match, with the signal that it gives and the steps that it gives it to."""

    match: Match
    signal: str
    """A step's signal, the saga's own `completed` or `failed`, or `also`."""
    steps: tuple[str, ...]
    """Empty for the saga's own matches. Several for a reply that names no step."""
    slot: str
    results: tuple[Field | None, ...]
    """The `result` field of each of those steps."""
    nameless: bool
    """Whether it is a reply that several steps share, so that only its time tells whose it is."""
    opens_replies: bool
    """Nameless replies are told apart by the times of these records."""


def opener(step: Step, signal: str) -> Signal:
    """Return the signal of the command that a nameless reply of this kind answers."""
    return "compensating" if signal == "compensated" and "compensating" in step.signals else "started"


@lru_cache(maxsize=1024)
def routes_of(definition: Definition) -> tuple[Route, ...]:
    """Return a definition's routes. Steps that have the same match for the same reply share one route."""
    grouped: dict[tuple[str, Match, str | None], dict[str, Match]] = defaultdict(dict)
    for step, signal, match in definition.matches():
        # One record may well start several steps, so a shared `started` is no nameless reply.
        shareable = step and signal != "started"
        sole_owner = None if shareable else step
        grouped[signal, match, sole_owner][step] = match
    opener_slots = {
        slot(step, opener(definition.steps[step], signal))
        for (signal, _, _), by_step in grouped.items()
        if len(by_step) > 1
        for step in by_step
    }
    routes = []
    for (signal, match, _), by_step in grouped.items():
        route_slot = slot(",".join(by_step), signal)
        steps = tuple(step for step in by_step if step)
        results = tuple(by_step[step].result if signal == "completed" else None for step in steps)
        opens_replies = route_slot in opener_slots
        routes.append(
            Route(match, signal, steps, route_slot, results, nameless=len(steps) > 1, opens_replies=opens_replies)
        )
    return tuple(routes)


@lru_cache(maxsize=1024)
def nameless_routes(definition: Definition) -> dict[str, Route]:
    """Return the routes of the replies that name no step, by their slots."""
    return {route.slot: route for route in routes_of(definition) if route.nameless}
