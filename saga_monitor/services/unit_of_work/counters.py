"""Counts a saga in each counter at most once."""

from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.metrics import FINDINGS, SAGA_DURATION, SAGAS, STEP_DURATION, MetricDeltas

_TIMED = "timed"


def count_start(metrics: MetricDeltas, saga: LoadedSaga) -> None:
    if "started" not in saga.bookkeeping.counted:
        saga.bookkeeping.counted.add("started")
        metrics.count(SAGAS, saga.row.type, "started")


def has_news(saga: LoadedSaga, verdict: Verdict) -> bool:
    """Whether an outcome or a finding waits to be counted."""
    counted = saga.bookkeeping.counted
    return not (counted.issuperset(_milestones(verdict)) and counted.issuperset(verdict.findings))


def count_settled(metrics: MetricDeltas, saga: LoadedSaga, verdict: Verdict) -> None:
    """Only once the saga's topics are read past its last record: an unread one could undo any of this."""
    counted, saga_type = saga.bookkeeping.counted, saga.row.type
    for tally, names in ((SAGAS, _milestones(verdict)), (FINDINGS, tuple(verdict.findings))):
        for name in names:
            if name not in counted:
                counted.add(name)
                metrics.count(tally, saga_type, name)
    if verdict.state in ("completed", "failed") and _TIMED not in counted:
        counted.add(_TIMED)
        metrics.observe(SAGA_DURATION, saga_type, verdict.state, verdict.started_at, verdict.progress_at)
    for step, began, ended in step_spans(saga.definition, verdict.signals):
        if ended is not None and (name := f"/{step}") not in counted:
            counted.add(name)
            metrics.observe(STEP_DURATION, saga_type, step, began, ended)


def _milestones(verdict: Verdict) -> tuple[str, ...]:
    reached = ("started", "compensating") if verdict.shape.rolling_back else ("started",)
    return (*reached, verdict.state) if verdict.state in ("completed", "failed") else reached
