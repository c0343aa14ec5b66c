"""Detects findings, the faults in the services that a saga's records reveal."""

from saga_monitor.domain.definition import SAGA_COMPLETED, SAGA_FAILED, Definition, Signal, slot
from saga_monitor.domain.shape import Shape
from saga_monitor.domain.states import StepStatus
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

_EXECUTING = StepStatus.EXECUTING.value  # Looking a member up is slow in a loop over steps.


def proven_findings(
    definition: Definition, shape: Shape, signals: Signals, results: Results, resolved_at: Micros | None
) -> Findings:
    """Return the findings that the records prove by themselves, whatever the time is."""
    findings: Findings = {}
    for step, values in results.items():
        if len(values) > 1:
            findings.setdefault("duplicate_step", []).append(step)
    if shape.rolling_back:
        if SAGA_COMPLETED in signals:
            findings["conflicting_outcome"] = []
        if late := _late_successes(definition, shape, signals):
            findings["late_success"] = late
        if definition.reverse_compensation and (early := _compensated_too_early(definition, signals)):
            findings["compensation_out_of_order"] = early
    if resolved_at is not None and (moved := _moved_after(definition, signals, resolved_at)):
        findings["after_resolution"] = moved
    return findings


def findings_after_timeout(shape: Shape) -> Findings:
    """Return the findings that hold once nothing more has come for the saga's timeout."""
    findings: Findings = {}
    if shape.implied:
        findings["missing_event"] = list(shape.implied)
    if shape.rolling_back:
        unanswered = [name for name, status in shape.steps.items() if status == _EXECUTING]
        if unanswered:
            findings["step_in_doubt"] = unanswered
    return findings


def rollback_began(definition: Definition, shape: Shape, signals: Signals) -> Micros:
    """Return the time of the first signal of a rollback that is under way. An overcome failure does not count."""
    slots = [SAGA_FAILED, *(slot(step, "failed") for step in shape.failed)]
    for step in definition.steps.values():
        slots += (step.slots["compensating"], step.slots["compensated"])
    return min(signals[name].first for name in slots if name in signals)


def _late_successes(definition: Definition, shape: Shape, signals: Signals) -> list[str]:
    """Return the steps that completed after the rollback began. For a parallel step that is no fault."""
    began = rollback_began(definition, shape, signals)
    return [
        step.name
        for stage in definition.stages
        if stage.kind != "parallel"
        for step in stage.steps
        if (seen := signals.get(step.slots["completed"])) and seen.first > began
    ]


def _compensated_too_early(definition: Definition, signals: Signals) -> list[str]:
    """Return the steps that were compensated before a step that follows them. Branches are not compared."""
    early: list[str] = []
    latest_of_later_stages = 0
    for stage in reversed(definition.stages):
        latest_in_stage = latest_of_later_stages
        for branch in stage.branches:
            latest_in_branch = latest_of_later_stages
            for step in reversed(branch):
                if seen := signals.get(step.slots["compensated"]):
                    if seen.first < latest_in_branch:
                        early.append(step.name)
                    latest_in_branch = max(latest_in_branch, seen.first)
            latest_in_stage = max(latest_in_stage, latest_in_branch)
        latest_of_later_stages = latest_in_stage
    return early


def _moved_after(definition: Definition, signals: Signals, resolved_at: Micros) -> list[str]:
    """Return the steps that completed or were compensated after an operator resolved the saga.

    It goes by Kafka time, so that a service's wrong time zone is not compared with the operator's clock.
    """
    moved = []
    for step in definition.steps.values():
        compensation: Signal = "compensating" if step.undo_is_unanswered else "compensated"
        effects = (signals.get(step.slots["completed"]), signals.get(step.slots[compensation]))
        if any(seen and seen.first_kafka > resolved_at for seen in effects):
            moved.append(step.name)
    return moved


# Aliases for scripts that use the names of release 0.1.
evident = proven_findings
once_quiet = findings_after_timeout
