"""What became of a saga, and what a finding means, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.findings import rollback_began
from saga_monitor.domain.times import Micros, describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.store.models import AuditEntry, DeadLetter

_LONGEST_ERROR = 200
_MOST_NAMED = 4
# Each has a title, and a sentence about the steps that it concerns.
_FINDINGS = {
    "duplicate_step": ("Done twice", "{} completed twice with different results, so it took effect twice."),
    "late_success": ("Late success", "{} completed after the rollback had begun: check that it was undone."),
    "conflicting_outcome": (
        "Conflicting outcome",
        "The services said that the saga completed, and also rolled it back.",
    ),
    "step_in_doubt": ("Step in doubt", "{} was started and never answered, so the rollback may have left its effect."),
    "compensation_out_of_order": ("Undone out of order", "{} was undone before a later step was."),
    "missing_event": ("Missing event", "{} never announced that it completed, though the saga went past it."),
    "after_resolution": ("Moved after resolution", "{} completed or was undone after an operator resolved the saga."),
}
_HELD = {"retrying": "is being retried", "unconfirmed": "was retried, with no answer yet"}


@dataclass(frozen=True)
class Story:
    """It reads `lead`, then the time since `since` if there is one, then `rest`."""

    tone: str
    lead: str
    since: Micros | None
    rest: str


def finding_title(kind: str) -> str:
    return _FINDINGS[kind][0] if kind in _FINDINGS else kind


def finding_sentence(kind: str, steps: Sequence[str] = ()) -> str:
    return _FINDINGS[kind][1].format(_listed(steps) or "A step") if kind in _FINDINGS else ""


def story(
    definition: Definition,
    verdict: Verdict,
    waiting_letters: Sequence[DeadLetter],
    error: str,
    resolution: AuditEntry | None,
) -> Story:
    """`error` is the text of the failure that began the rollback, with hidden values masked."""
    shape, took = verdict.shape, describe_span(verdict.progress_at - verdict.started_at)
    letter = min(waiting_letters, key=lambda each: each.step not in shape.at, default=None)
    failure = f"{_listed(shape.failed)} failed{_because(error)}" if shape.failed else ""
    tone = "bad" if letter else "warn" if verdict.stuck or verdict.findings else ""
    afterwards = f" But {_held(letter, verdict)}." if letter else ""

    if verdict.state == "resolved":
        who, why = (f" by {resolution.actor}", _because(resolution.reason)) if resolution else ("", "")
        owed = f" It still owed the compensation of {_listed(shape.owed)}." if shape.owed else ""
        return Story(tone or "calm", f"Resolved{who}", None, f"{why}.{owed}")
    if verdict.state == "completed":
        flaw = f", but with {'findings' if len(verdict.findings) > 1 else 'a finding'}" if verdict.findings else ""
        return Story(tone or "ok", f"Completed in {took}", None, f"{flaw}.{afterwards}")
    if verdict.state == "failed":
        undone = [name for name, status in reversed(shape.steps.items()) if status == "compensated"]
        outcome = f"{_listed(undone)} {'were' if len(undone) > 1 else 'was'} undone" if undone else "nothing was undone"
        cause = failure or f"the services gave it up{_because(error)}"
        return Story(tone or "undo", f"Failed after {took}", None, f": {cause}, and {outcome}.{afterwards}")

    now = _held(letter, verdict) if letter else _awaited(verdict)
    if shape.rolling_back:
        began = rollback_began(definition, shape, verdict.signals)
        since = min(seen.first_kafka for seen in verdict.signals.values() if seen.first == began)
        cause = f" It began when {failure}." if failure else ""
        return Story(tone or "undo", "Rolling back for ", since, f": {now}.{cause}")
    if verdict.stuck:
        return Story(tone, "Stuck, with no progress for ", verdict.progress_at, f": {now}.")
    return Story(tone or "busy", "Running for ", verdict.started_at, f": {now}.")


def _held(letter: DeadLetter, verdict: Verdict) -> str:
    what = f"the compensation of {letter.step}" if letter.step in verdict.shape.owed else letter.step or "a record"
    return f"{what} {_HELD.get(letter.status, 'is dead-lettered')}{_because(letter.error)}"


def _awaited(verdict: Verdict) -> str:
    shape = verdict.shape
    if shape.owed:
        awaited = f"the compensation of {_listed(shape.owed[::-1])}"
    else:
        awaited = _listed(shape.waiting) or "the services to announce the end"
    return f"waiting for {awaited}" + (f", past its timeout of {describe_span(shape.timeout)}" if verdict.stuck else "")


def _because(error: str) -> str:
    line = error.strip().partition("\n")[0]
    return f" ({line[:_LONGEST_ERROR]}{'…' if len(line) > _LONGEST_ERROR else ''})" if line else ""


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)
