"""Reduces a saga's signals and their times to the facts from which its shape follows."""

from collections.abc import Iterable, Set
from typing import NamedTuple

from saga_monitor.domain.definition import (
    COMPENSATION_SIGNALS,
    FORWARD_SIGNALS,
    SAGA_COMPLETED,
    SAGA_FAILED,
    Definition,
    Stage,
    Step,
)
from saga_monitor.domain.item_signals import OwnSignals, SignalsByItem, own_signals, with_shared, without_listings
from saga_monitor.domain.items import ALL_ITEMS, ITEM_SEPARATOR
from saga_monitor.domain.step_rules import Facts, facts_of, plain_facts
from saga_monitor.domain.summary import BlockedStep, Signals
from saga_monitor.domain.times import Micros

ItemFacts = dict[str, dict[str, Facts]]
"""The facts of each item, by step and item. A step that has no item and no signal is left out."""

_ENDINGS = frozenset((SAGA_COMPLETED, SAGA_FAILED))
_NONE: frozenset[str] = frozenset()


class SagaFacts(NamedTuple):
    """All that a shape depends on. It is the key of the shapes' cache, so it holds no time and no item's name."""

    steps: tuple[frozenset[Facts], ...]
    """For each step in order: its own facts, or the different facts that its items have."""
    endings: frozenset[str]
    """The slots of the saga's own `completed` and `failed`, where they were seen."""
    abandoned: frozenset[str] = _NONE
    """The steps in the branches of a `one_of` that were not chosen."""
    itemised: frozenset[str] = _NONE
    """The steps with `each` whose every signal names its item."""
    out_of_period: frozenset[str] = _NONE
    """The steps whose `since` or `until` leaves this saga out."""


def untimed_facts(definition: Definition, seen: Set[str]) -> SagaFacts:
    """Return the facts of a saga from the slots that were `seen`, for a case in which no time matters."""
    steps = (
        plain_facts(tuple(signal for signal, name in step.slots.items() if name in seen))
        for step in definition.steps.values()
    )
    return SagaFacts(tuple(frozenset([facts]) for facts in steps), _ENDINGS.intersection(seen))


def saga_facts(definition: Definition, signals: Signals, holds: dict[str, BlockedStep], items: ItemFacts) -> SagaFacts:
    """Return the facts of a saga with these signals and blocked steps, given the facts of its items."""
    lost_at = _lost_compensations(definition, holds.values())
    steps = []
    for name, step in definition.steps.items():
        if name in items:
            steps.append(frozenset(items[name].values()))
            continue
        own = own_signals(step, signals)
        facts = facts_of(step, own, _left_at(definition, step, signals))
        if lost_at and _is_lost(own, lost_at.get((name, ALL_ITEMS))):
            facts = facts._replace(compensation_lost=True)
        steps.append(frozenset([facts]))
    choices = [stage for stage in definition.stages if stage.kind == "one_of"]
    return SagaFacts(
        steps=tuple(steps),
        endings=frozenset(name for name in _ENDINGS if name in signals),
        abandoned=frozenset(name for stage in choices for name in _abandoned_steps(stage, signals)),
        itemised=frozenset(name for name in items if not own_signals(definition.steps[name], signals, ALL_ITEMS)),
        out_of_period=_out_of_period(definition, signals),
    )


def _out_of_period(definition: Definition, signals: Signals) -> frozenset[str]:
    dated = [step for step in definition.steps.values() if step.is_dated]
    if not (dated and signals):
        return _NONE
    started_at = min(times.first_kafka for times in (without_listings(signals) or signals).values())
    return frozenset(step.name for step in dated if not step.applies_to(started_at))


def facts_of_items(
    definition: Definition, signals: Signals, holds: dict[str, BlockedStep], steps: dict[str, SignalsByItem]
) -> ItemFacts:
    """Return the facts of each item, given the saga's signals and the same grouped by item."""
    if not steps:
        return {}
    lost_at = _lost_compensations(definition, holds.values())
    facts: ItemFacts = {}
    for name, by_item in steps.items():
        step = definition.steps[name]
        left_at = _left_at(definition, step, signals)
        items = with_shared(by_item)
        of_step = facts[name] = {item: facts_of(step, own, left_at) for item, own in items.items()}
        for item in _begun_later(definition, step, steps) & of_step.keys():
            of_step[item] = of_step[item]._replace(passed=True)
        for item in _undone_only_with_all(by_item):
            of_step[item] = of_step[item]._replace(undone_with_all=True)
        for item, own in items.items() if lost_at else ():
            if _is_lost(own, lost_at.get((name, item))) or _is_lost(own, lost_at.get((name, ALL_ITEMS))):
                of_step[item] = of_step[item]._replace(compensation_lost=True)
    return facts


def _begun_later(definition: Definition, step: Step, steps: dict[str, SignalsByItem]) -> set[str]:
    """Name the items for which a later step with the same `each` has begun."""
    alike = [name for name in steps if name in definition.later_steps[step.name]]
    return {
        item
        for name in alike
        if definition.steps[name].each == step.each
        for item, own in steps[name].items()
        if not own.keys().isdisjoint(FORWARD_SIGNALS)
    }


def _undone_only_with_all(by_item: SignalsByItem) -> list[str]:
    """Name the items that have no compensation signal of their own, where there is one for all."""
    if by_item.get(ALL_ITEMS, {}).keys().isdisjoint(COMPENSATION_SIGNALS):
        return []
    return [item for item, own in by_item.items() if own.keys().isdisjoint(COMPENSATION_SIGNALS)]


def _lost_compensations(definition: Definition, holds: Iterable[BlockedStep]) -> dict[tuple[str, str], Micros]:
    """Return when a compensation that has no reply was last dead-lettered, by step and item."""
    lost_at: dict[tuple[str, str], Micros] = {}
    for blocked in holds:
        step = definition.steps.get(blocked.step)
        if step and step.undo_is_unanswered and blocked.signal == "compensating":
            for item in blocked.items or (ALL_ITEMS,):
                lost_at[step.name, item] = max(blocked.failed_at, lost_at.get((step.name, item), 0))
    return lost_at


def _is_lost(own: OwnSignals, dead_lettered_at: Micros | None) -> bool:
    """Say whether a compensation that was dead-lettered at this time, if at all, has not been sent again since."""
    sent = own.get("compensating")
    return dead_lettered_at is not None and (sent is None or sent.last_kafka <= dead_lettered_at)


def _left_at(definition: Definition, step: Step, signals: Signals) -> Micros | None:
    """Return when the saga first went past a retriable step, or None if it has not or the step is not one."""
    if not step.retriable:
        return None
    later_steps = (definition.steps[name] for name in definition.later_steps[step.name])
    return _first_time({SAGA_COMPLETED, *_forward_slots(later_steps)}, signals)


def _abandoned_steps(stage: Stage, signals: Signals) -> list[str]:
    """Return the steps in the branches of a `one_of` that were not chosen.

    The branch that began last is chosen. Of two that began at the same time, one that failed was the earlier.
    """
    beginnings = []
    for index, branch in enumerate(stage.branches):
        began_at = _first_time(_forward_slots(branch), signals)
        if began_at is not None:
            has_not_failed = _first_time({step.slots["failed"] for step in branch}, signals) is None
            beginnings.append((began_at, has_not_failed, index))
    if not beginnings:
        return []
    *_, chosen = max(beginnings)
    return [step.name for index, branch in enumerate(stage.branches) if index != chosen for step in branch]


def _forward_slots(steps: Iterable[Step]) -> set[str]:
    return {step.slots[signal] for step in steps for signal in FORWARD_SIGNALS}


def _first_time(slots: Set[str], signals: Signals) -> Micros | None:
    """Return the time of the first of these signals, of any item."""
    return min(
        (times.first for name, times in signals.items() if name.partition(ITEM_SEPARATOR)[0] in slots), default=None
    )
