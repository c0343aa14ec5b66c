"""Compares the monitor's sagas with the services' own tables."""

from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import Connection

from harness.ground_truth import service_tables
from saga_monitor.domain.states import StepStatus

_STEP_STATUS = {
    "done": StepStatus.COMPLETED.value,
    "refused": StepStatus.FAILED.value,
    "undone": StepStatus.COMPENSATED.value,
}

# A step may really answer after its timeout. Any other finding would blame services that kept the rules.
_POSSIBLE_FINDINGS = {"late_success"}


def differences(db: Connection, sagas: Iterable[dict[str, Any]]) -> Iterator[str]:
    """Yield a sentence for each difference. The system must be at rest, with every saga ended."""
    monitored = {(saga["type"], saga["id"]): saga for saga in sagas}
    steps = service_tables.steps(db)
    for saga_id, (saga_type, status) in service_tables.statuses(db).items():
        saga = monitored.pop((saga_type, saga_id), None)
        if saga is None:
            yield f"{saga_type} {saga_id}: the monitor does not know it"
            continue
        # Creating an order needs no idempotency key: the order's row is the proof.
        step_states = {"create_order": "done"} if saga_type == "order" else {}
        step_states |= steps.get(saga_id, {})
        truth = {
            "state": status,
            "stuck": False,
            "dead_letters": 0,
            "steps": dict.fromkeys(saga["steps"], "pending")
            | {step: _STEP_STATUS[step_states[step]] for step in step_states},
            "findings": [finding for finding in saga["findings"] if finding in _POSSIBLE_FINDINGS],
        }
        for field, expected in truth.items():
            if saga[field] != expected:
                yield f"{saga_type} {saga_id}: {field} is {saga[field]} in the monitor, but really {expected}"
    for saga_type, saga_id in monitored:
        yield f"{saga_type} {saga_id}: no service knows it"
