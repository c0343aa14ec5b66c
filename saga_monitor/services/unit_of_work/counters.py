"""Counts a saga in each counter at most once. Its `Bookkeeping.counted` remembers which have counted it."""

from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.metrics import (
    FINDINGS,
    SAGA_DURATION,
    SAGAS,
    SLOW_STEPS,
    STEP_DURATION,
    STEP_FAILURES,
    MetricDeltas,
)

# The milestones are stored as labels and in `Bookkeeping.counted`. Plain strings are quicker than enum members there.
_STARTED = SagaState.STARTED.value
_COMPENSATING = SagaState.COMPENSATING.value
_OUTCOMES = (SagaState.COMPLETED, SagaState.FAILED)
_DURATION_COUNTED = "timed"


def count_start(metrics: MetricDeltas, saga: LoadedSaga) -> None:
    """Count the saga as started. No later record can undo that, so it need not wait for the watermark."""
    if _STARTED not in saga.bookkeeping.counted:
        saga.bookkeeping.counted.add(_STARTED)
        metrics.count(SAGAS, saga.row.type, _STARTED)


def has_uncounted(saga: LoadedSaga, verdict: Verdict) -> bool:
    """Say whether a milestone or a finding waits to be counted."""
    counted = saga.bookkeeping.counted
    return not (counted.issuperset(_milestones(verdict)) and counted.issuperset(verdict.findings))


def count_settled(metrics: MetricDeltas, saga: LoadedSaga, verdict: Verdict) -> None:
    """Count the saga's milestones, findings and durations.

    Call it only once the watermark has passed the saga's last record: an unread record could change any of them.
    """
    counted = saga.bookkeeping.counted
    saga_type = saga.row.type
    if saga.row.failed_step and _COMPENSATING not in counted:
        metrics.count(STEP_FAILURES, saga_type, saga.row.failed_step)
    for counter, labels in ((SAGAS, _milestones(verdict)), (FINDINGS, tuple(verdict.findings))):
        for label in labels:
            if label not in counted:
                counted.add(label)
                metrics.count(counter, saga_type, label)
    if verdict.state in _OUTCOMES and _DURATION_COUNTED not in counted:
        counted.add(_DURATION_COUNTED)
        metrics.observe(SAGA_DURATION, saga_type, verdict.state, verdict.started_at, verdict.progress_at)
    for step, began, ended in step_spans(saga.definition, verdict.signals):
        step_counted = f"/{step}"
        if ended is not None and step_counted not in counted:
            counted.add(step_counted)
            metrics.observe(STEP_DURATION, saga_type, step, began, ended)
            objective = saga.definition.steps[step].objective
            if objective is not None and ended - began > objective:
                metrics.count(SLOW_STEPS, saga_type, step)


def _milestones(verdict: Verdict) -> tuple[str, ...]:
    """Return the labels of the `SAGAS` counter that the saga has reached."""
    reached = (_STARTED, _COMPENSATING) if verdict.shape.rolling_back else (_STARTED,)
    return (*reached, verdict.state) if verdict.state in _OUTCOMES else reached
