"""Faults in the services that a saga's traffic shows."""

from saga_monitor.domain.definition import SAGA_COMPLETED, SAGA_FAILED, Definition, slot
from saga_monitor.domain.shape import Shape
from saga_monitor.domain.summary import Results, Signals
from saga_monitor.domain.times import Micros

FINDINGS = (
    "after_resolution",
    "compensation_out_of_order",
    "conflicting_outcome",
    "duplicate_step",
    "late_success",
    "missing_event",
    "step_in_doubt",
)

Findings = dict[str, list[str]]
"""Each finding with the steps that it concerns."""


def proven_findings(
    definition: Definition, shape: Shape, signals: Signals, results: Results, resolved_at: Micros | None
) -> Findings:
    """The findings that the records prove by themselves."""
    found: Findings = {}
    for step, values in results.items():
        if len(values) > 1:
            found.setdefault("duplicate_step", []).append(step)
    if shape.rolling_back:
        if SAGA_COMPLETED in signals:
            found["conflicting_outcome"] = []
        if late := _late_successes(definition, shape, signals):
            found["late_success"] = late
        if definition.reverse_compensation and (early := _undone_early(definition, signals)):
            found["compensation_out_of_order"] = early
    if resolved_at is not None and (moved := _moved_after(definition, signals, resolved_at)):
        found["after_resolution"] = moved
    return found


def findings_after_timeout(shape: Shape) -> Findings:
    """The findings that hold when nothing more has come for the saga's timeout."""
    found: Findings = {}
    if shape.implied:
        found["missing_event"] = list(shape.implied)
    if shape.rolling_back and (silent := [name for name, status in shape.steps.items() if status == "executing"]):
        found["step_in_doubt"] = silent
    return found


def rollback_began(definition: Definition, shape: Shape, signals: Signals) -> Micros:
    """The time of the first signal of a rollback that is under way. A failure that was overcome is none."""
    slots = [SAGA_FAILED, *(slot(step, "failed") for step in shape.failed)]
    for step in definition.steps.values():
        slots += (step.slots["compensating"], step.slots["compensated"])
    return min(signals[name].first for name in slots if name in signals)


def _late_successes(definition: Definition, shape: Shape, signals: Signals) -> list[str]:
    began = rollback_began(definition, shape, signals)
    return [
        step.name
        for stage in definition.stages
        if stage.kind != "parallel"
        for step in stage.steps
        if (seen := signals.get(step.slots["completed"])) and seen.first > began
    ]


def _undone_early(definition: Definition, signals: Signals) -> list[str]:
    early: list[str] = []
    latest_after = 0
    for stage in reversed(definition.stages):
        latest_in_stage = latest_after
        for branch in stage.branches:
            latest = latest_after
            for step in reversed(branch):
                if seen := signals.get(step.slots["compensated"]):
                    if seen.first < latest:
                        early.append(step.name)
                    latest = max(latest, seen.first)
            latest_in_stage = max(latest_in_stage, latest)
        latest_after = latest_in_stage
    return early


def _moved_after(definition: Definition, signals: Signals, resolved_at: Micros) -> list[str]:
    # By Kafka time: a service's wrong time zone must not be set against the operator's clock.
    return [
        step.name
        for step in definition.steps.values()
        if any(
            (seen := signals.get(step.slots[signal])) and seen.first_kafka > resolved_at
            for signal in ("completed", "compensating" if step.undo_is_unanswered else "compensated")
        )
    ]


# Aliases for scripts that use the names of release 0.1.
evident = proven_findings
once_quiet = findings_after_timeout
