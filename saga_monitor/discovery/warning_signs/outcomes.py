"""Finds outcomes that are hard to believe: no failure, no success, or a finding on most sagas."""

from collections import Counter
from collections.abc import Iterator

from saga_monitor.discovery.coverage import Coverage, JudgedSaga
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.stats import MAJORITY
from saga_monitor.discovery.warning_signs.misread import failure_field
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, SAGA_FAILED, Definition
from saga_monitor.wording import counted

# In fewer sagas than this, one outcome for all is no surprise.
_MIN_SAGAS = 5
# A fault of rollbacks that nearly every rollback has is the way the services work.
_NEARLY_ALL = 0.9

_FINDING_ADVICE = {
    "missing_event": ("completed", "The step may be `optional`, or its `completed` may miss some records."),
    "duplicate_step": ("completed", "Its `result` may name a field that every record has anew, or it needs `each`."),
    "duplicate_compensation": ("compensated", "Its `result` may name a field that every record has anew."),
    "late_success": ("completed", "It may run in `parallel`, or a record of the way forward may count as a rollback."),
    "step_in_doubt": ("started", "The step's `completed` or `failed` may miss its reply."),
    "compensation_failed": ("compensation_failed", "The match may also fit the replies that report success."),
    "needless_compensation": ("strict_compensation", "The services may undo this step whether or not it ran."),
    "compensation_out_of_order": ("compensation_order", "The services may undo steps in any order."),
    "conflicting_outcome": ("completed", "The saga's `completed` may also fit a failure, or a rollback a success."),
    "id_reused": ("reused_ids", "Add `reused_ids: true`."),
}
_TOP_LEVEL_FINDINGS = ("compensation_out_of_order", "conflicting_outcome", "id_reused")
_ROLLBACK_FINDINGS = ("compensation_out_of_order", "conflicting_outcome", "late_success", "needless_compensation")


def one_sided_outcomes(coverage: Coverage, definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report that no saga fails, or that none succeeds."""
    if len(sagas) < _MIN_SAGAS:
        return
    rolling_back = [saga for saga in sagas if saga.verdict.shape.rolling_back]
    if not rolling_back:
        yield from _no_failure(coverage, definition, sagas)
    elif len(rolling_back) > max(_MIN_SAGAS, MAJORITY * len(sagas)) and not any(saga.is_completed for saga in sagas):
        (step, key), count = Counter(_rollback_cause(definition, saga) for saga in rolling_back).most_common(1)[0]
        cause = f"the `{key}` of step {step}" if step else "the saga's own `failed`"
        observation = f"None of {counted(len(sagas), 'saga')} completes, and {count:,} roll back because of {cause}."
        advice = "Unless the sample is of an outage, that match also fits a record of sagas that go well."
        yield Remark(definition.name, observation, advice, key, step)


def _no_failure(coverage: Coverage, definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report a sample with no failure, unless the definition knows failures and none seems to be missed."""
    declared = [(step, signal) for step, signal, _ in definition.matches() if signal == "failed"]
    if any(slot.endswith("/failed") for saga in sagas for slot in saga.verdict.signals):
        return
    ignored = (record for saga in sagas for record in coverage.unmatched_by_saga_id.get(saga.history.saga_id, ()))
    missed = next((record for record in ignored if failure_field(record) is not None), None)
    observation = f"No failure at all: none of {counted(len(sagas), 'saga')} fails or rolls back."
    last_step = list(definition.steps)[-1]
    if missed:
        advice = f"Records on {missed.topic} hold their ids and read as failures, and nothing matches them."
        on_topic = (step for step, _, match in definition.matches() if step and match.topic == missed.topic)
        step = next(on_topic, declared[0][0] if declared else last_step)
        yield Remark(definition.name, observation, f"{advice} Match them under `failed`.", "failed", step)
    elif not any(signal in ("failed", *COMPENSATION_SIGNALS) for _, signal, _ in definition.matches()):
        advice = (
            "Nothing in the file can report one, so a failure will look like a success or a stuck saga. "
            "Use a sample that has failures, or write each step's `failed`."
        )
        yield Remark(definition.name, observation, advice, "failed", last_step, is_hint=True)


def _rollback_cause(definition: Definition, saga: JudgedSaga) -> tuple[str, str]:
    """Return the step and the signal that came first of those that start a rollback."""
    slots = {SAGA_FAILED: ("", "failed")}
    for step in definition.steps.values():
        slots |= {step.slots[signal]: (step.name, signal) for signal in ("failed", *COMPENSATION_SIGNALS)}
    signals = saga.verdict.signals
    return slots[
        min((slot for slot in slots if slot in signals), key=lambda slot: signals[slot].first, default=SAGA_FAILED)
    ]


def common_findings(definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report a finding that most sagas have, or nearly every rollback."""
    rollbacks = sum(saga.verdict.shape.rolling_back for saga in sagas)
    counts = Counter(finding for saga in sagas for finding in saga.verdict.findings)
    for finding, count in counts.most_common():
        if count < _MIN_SAGAS or finding not in _FINDING_ADVICE:
            continue
        if count > MAJORITY * len(sagas):
            among = counted(len(sagas), "saga")
        elif finding in _ROLLBACK_FINDINGS and count >= _NEARLY_ALL * rollbacks:
            among = counted(rollbacks, "rollback")
        else:
            continue
        steps = Counter(step for saga in sagas for step in saga.verdict.findings.get(finding, ()))
        step = "" if finding in _TOP_LEVEL_FINDINGS else max(steps, key=steps.__getitem__, default="")
        key, advice = _FINDING_ADVICE[finding]
        observation = f"{count:,} of {among} have the finding {finding}{f', mostly at step {step}' if step else ''}."
        yield Remark(definition.name, observation, f"A fault is seldom the rule. {advice}", key, step)
