"""Compares two versions of a definition, and decides whether a saga that has ended moves on to the later."""

from dataclasses import replace
from enum import StrEnum
from functools import lru_cache

from saga_monitor.domain.definition import Definition, Match, Step
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.verdict import Verdict


class KeptBecause(StrEnum):
    """What a new version would do to an ended saga, so that the saga keeps the version that it has."""

    DROPS_RECORDS = "drops_records"
    REOPENS = "reopens"
    ADDS_FINDING = "adds_finding"


def reason_to_keep(before: Verdict | None, after: Verdict | None, *, drops_records: bool) -> KeptBecause | None:
    """Say why a saga keeps its version, given its verdicts under both once it is quiet. An open saga never does."""
    if before is None or before.state in OPEN_STATES:
        return None
    if after is None or drops_records:
        return KeptBecause.DROPS_RECORDS
    if after.state in OPEN_STATES:
        return KeptBecause.REOPENS
    if after.findings.keys() - before.findings.keys():
        return KeptBecause.ADDS_FINDING
    return None


@lru_cache(maxsize=256)
def likely_step_renames(before: Definition, after: Definition) -> dict[str, str]:
    """Pair the steps that are renamed with no `renamed_from`: each new one with the gone one that is most like it.

    Returns the new names by the old. A reply that several steps share says nothing of which step it is.
    """
    declared = {old: new for old, new in after.step_renames.items() if old in before.steps}
    gone = [step for name, step in before.steps.items() if name not in after.steps and name not in declared]
    added = [step for name, step in after.steps.items() if name not in before.steps and name not in declared.values()]
    renames = {}
    for new in added:
        others = {signal for step in after.steps.values() if step is not new for signal in _signals(step)}
        shared = {old.name: len((_signals(new) - others) & _signals(old)) for old in gone if old.name not in renames}
        if any(shared.values()):
            renames[max(shared, key=shared.__getitem__)] = new.name
    return renames


def _signals(step: Step) -> set[tuple[str, Match]]:
    return {(signal, match) for signal, matches in step.signals.items() for match in matches}


@lru_cache(maxsize=256)
def matches_differently(one: Definition, other: Definition) -> bool:
    """Say whether a saga's records must be read again to go from one version to the other."""
    return _matching_rules(one) != _matching_rules(other)


def _matching_rules(definition: Definition) -> object:
    """Return, for comparison, every part of a definition that decides what is kept of a record."""
    return (
        [(step, signal, each, each.result, each.alias, each.error) for step, signal, each in definition.matches()],
        [replace(source, auto_retry=None, retry_to=None, poison_topic=None) for source in definition.dead_letters],
        [(step.name, step.each) for step in definition.item_steps.values()],
        (definition.reused_ids, definition.opening_slots),
        (definition.id, definition.time, definition.search, definition.redact, definition.formats),
        (definition.amount, definition.dimensions),
    )
