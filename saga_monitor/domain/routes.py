"""Arranges a definition's matches as routes, each of which says what a record that fits it means."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from saga_monitor.domain.definition import COMPENSATION_SIGNALS, SIGNALS, Definition, Match, Signal, Step, slot
from saga_monitor.domain.fields import Field

_SIGNALS_WITH_RESULTS = ("completed", "compensated")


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
    opens_saga: bool = False
    """Whether a saga can begin with it. See `Definition.opening_slots`."""
    each: tuple[tuple[Field, ...], ...] = ()
    """The `each` fields of each of its steps. Empty where none of them has items."""
    rank: int = 0
    """Its `causal_rank`."""


def opener(step: Step, signal: str) -> Signal:
    """Return the signal of the command that a nameless reply of this kind answers."""
    answers_compensation = signal in ("compensated", "compensation_failed")
    return "compensating" if answers_compensation and "compensating" in step.signals else "started"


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
        results = tuple(by_step[step].result if signal in _SIGNALS_WITH_RESULTS else None for step in steps)
        each = tuple(definition.steps[step].each for step in steps)
        route = Route(
            match,
            signal,
            steps,
            route_slot,
            results,
            nameless=len(steps) > 1,
            opens_replies=route_slot in opener_slots,
            opens_saga=route_slot in definition.opening_slots,
            each=each if any(each) else (),
        )
        routes.append(replace(route, rank=causal_rank(definition, route)))
    return tuple(routes)


def causal_rank(definition: Definition, route: Route) -> int:
    """Return a signal's place in the order of cause and effect, which breaks a tie between equal times.

    The steps go forward in order, are undone in reverse, and the saga's own ending comes last.
    """
    if route.signal == "also":
        return -1
    names = list(definition.steps)
    if not route.steps:
        return 2 * len(names) * len(SIGNALS)
    position = names.index(route.steps[-1])
    if route.signal in COMPENSATION_SIGNALS:
        position = 2 * len(names) - 1 - position
    return position * len(SIGNALS) + SIGNALS.index(route.signal)


def without_overruled(routes: Sequence[Route]) -> tuple[Route, ...]:
    """Return the routes that one record gives, less a `compensated` for a step whose `compensation_failed` it is."""
    failed = {step for route in routes if route.signal == "compensation_failed" for step in route.steps}
    return tuple(route for route in routes if route.signal != "compensated" or failed.isdisjoint(route.steps))


@lru_cache(maxsize=1024)
def nameless_routes(definition: Definition) -> dict[str, Route]:
    """Return the routes of the replies that name no step, by their slots."""
    return {route.slot: route for route in routes_of(definition) if route.nameless}
