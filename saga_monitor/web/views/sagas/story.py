"""Says in a sentence or two what became of a saga, or what it is waiting for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from saga_monitor.domain.definition import Definition, slot
from saga_monitor.domain.findings import rollback_began
from saga_monitor.domain.item_signals import was_undone
from saga_monitor.domain.shape import ENDED_STATES
from saga_monitor.domain.states import LetterStatus, Resolution, SagaState
from saga_monitor.domain.times import CLOCK_TOLERANCE, Micros, describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.sagas.signal_records import SignalKey
from saga_monitor.services.sagas.tries import Tries
from saga_monitor.store.models import AuditEntry, DeadLetter
from saga_monitor.web.rendering.text import first_line, item_names, join_names, step_with_items
from saga_monitor.web.views.sagas.blockage import Blockage
from saga_monitor.web.views.sagas.progress import OUTSTANDING, Forward, Progress, SagaProgress, Undo

_SAGA_FAILED = SignalKey("", "failed")
_STATED_OUTCOMES: dict[str, str] = {Resolution.COMPLETED: "completed", Resolution.ROLLED_BACK: "rolled back"}

_LETTER_PHRASES: dict[str, str] = {
    LetterStatus.RETRYING: "is being retried",
    LetterStatus.UNCONFIRMED: "was retried, with no answer yet",
}

# `{}` stands for the names of the items that are in that state.
_AWAITED_ITEM_PHRASES = {
    Forward.NEXT_TRY: "no next try yet for {}",
    Forward.EXECUTING: "no answer for {}",
    Forward.WAITING: "no answer for {}",
    Forward.NOT_ASKED: "{} not asked for",
}


@dataclass(frozen=True)
class Story:
    """Holds the sentence at the top of a saga's page: `lead`, then the time that has passed `since`, then `rest`.

    The time is kept apart so that the browser can keep it ticking.
    """

    tone: str
    """The CSS class that gives the colour."""
    lead: str
    since: Micros | None
    rest: str


@dataclass(frozen=True)
class Situation:
    """Holds what the story and the map of one saga are told from."""

    definition: Definition
    verdict: Verdict
    progress: SagaProgress
    blockage: Blockage
    tries: Tries
    errors: Mapping[SignalKey, str]
    """The error of each of `failure_signals` that has one, with hidden values masked."""

    @property
    def mixes_sagas(self) -> bool:
        return "id_reused" in self.verdict.findings

    def error_of(self, step: str, signal: str) -> str:
        return self.errors.get(_signal_of_first_item(step, signal, self.progress[step]), "")

    def describe_tries(self, step: str) -> str:
        """Say how often a retriable step was tried, where that was more than once."""
        count = self.tries.of(step)
        if count <= 1:
            return ""
        if self.tries.at_least:
            return f"at least {count:,} tries"
        return f"up to {count:,} tries" if self.progress[step].items else f"{count:,} tries"


def failure_signals(progress: SagaProgress) -> list[SignalKey]:
    """Name the signals whose errors the story and the map quote."""
    keys = [_SAGA_FAILED]
    for name, step in progress.items():
        if step.forward in (Forward.FAILED, Forward.NEXT_TRY):
            keys.append(_signal_of_first_item(name, "failed", step))
        if step.undo == Undo.FAILED:
            keys.append(_signal_of_first_item(name, "compensation_failed", step))
    return keys


def saga_story(situation: Situation, waiting_letters: Sequence[DeadLetter], resolution: AuditEntry | None) -> Story:
    """Tell what became of a saga. Of the waiting letters it names one, and prefers one that blocks a current step."""
    verdict = situation.verdict
    letter = min(waiting_letters, key=lambda candidate: candidate.step not in verdict.shape.at, default=None)
    if verdict.state == SagaState.RESOLVED:
        story = _resolved_story(situation, resolution)
    elif situation.mixes_sagas:
        story = _mixed_story(situation, letter)
    elif verdict.state == SagaState.COMPLETED:
        story = _completed_story(situation, letter)
    elif verdict.state == SagaState.FAILED:
        story = _failed_story(situation, letter)
    else:
        story = _open_story(situation, letter)

    # Anything that needs a person decides the colour, whatever the state.
    if letter or ("compensation_failed" in verdict.findings and verdict.state != SagaState.RESOLVED):
        return replace(story, tone="bad")
    if verdict.stuck or verdict.findings:
        return replace(story, tone="warn")
    return story


def _signal_of_first_item(name: str, signal: str, step: Progress) -> SignalKey:
    """Name a step's failure signal or, where it has items, that of the first which stands failed in this way."""
    items = step.going(Forward.FAILED, Forward.NEXT_TRY) if signal == "failed" else step.undoing(Undo.FAILED)
    return SignalKey(name, signal, items[0] if items else None)


def _resolved_story(situation: Situation, resolution: AuditEntry | None) -> Story:
    lead = f"Resolved by {resolution.actor}" if resolution else "Resolved"
    rest = f"{_in_brackets(resolution.reason)}." if resolution else "."
    if resolution and (outcome := _STATED_OUTCOMES.get(resolution.details.get("outcome", ""))):
        lead += f" as {outcome}"
    if resolution and resolution.details.get("state") in ENDED_STATES:
        rest += f" It had {resolution.details['state']} before that."
    owed = [step_with_items(name, situation.progress[name].undoing(*OUTSTANDING)) for name in _owed(situation)[::-1]]
    if owed:
        rest += f" It still owed the compensation of {join_names(owed)}."
    return Story("calm", lead, None, rest)


def _mixed_story(situation: Situation, letter: DeadLetter | None) -> Story:
    rest = (
        ": it began again long after it had ended. Their records are mixed here, so the state "
        f"({situation.verdict.state}) cannot be trusted, and the later saga may be unfinished."
    )
    return Story("warn", "More than one saga has this id", None, rest + _leftover_letter(situation, letter))


def _completed_story(situation: Situation, letter: DeadLetter | None) -> Story:
    verdict = situation.verdict
    if failures := _failed_compensations(situation):
        rest = f", but {join_names(failures)}."
    elif verdict.findings:
        rest = f", but with {_some_findings(verdict)}."
    else:
        rest = "."
    return Story("ok", f"Completed in {_duration(verdict)}", None, rest + _leftover_letter(situation, letter))


def _failed_story(situation: Situation, letter: DeadLetter | None) -> Story:
    verdict = situation.verdict
    compensated = [
        step_with_items(name, step.undoing(Undo.COMPENSATED))
        for name, step in reversed(situation.progress.items())
        if step.undo == Undo.COMPENSATED
    ]
    verb = "were" if len(compensated) > 1 else "was"
    outcome = f"{join_names(compensated)} {verb} undone" if compensated else "nothing was undone"
    cause = _describe_failure(situation) or _describe_giving_up(situation)
    rest = f": {cause}, and {outcome}.{_leftover_letter(situation, letter)}"
    if verdict.findings:
        rest += f" It has {_some_findings(verdict)}."
    return Story("undo", f"Failed after {_duration(verdict)}", None, rest)


def _open_story(situation: Situation, letter: DeadLetter | None) -> Story:
    definition, verdict = situation.definition, situation.verdict
    clauses = [_describe_blocked_step(situation, letter)] if letter else []
    clauses += _failed_compensations(situation)
    awaited = _describe_awaited(situation, only_items=letter is not None)
    if awaited or not clauses:
        awaited = awaited or "the saga's final event"
        clauses.append(f"waiting for {awaited}{_describe_lateness(situation)}")
    rest = f": {'; '.join(clauses)}."
    if verdict.shape.rolling_back:
        # The rollback's start is in the records' own time, and the time that has passed is counted in Kafka's.
        began = rollback_began(definition, verdict.shape, verdict.signals)
        since = min(seen.first_kafka for seen in verdict.signals.values() if seen.first == began)
        if failure := _describe_failure(situation):
            # A step may fail because of the rollback, as when its command is cancelled.
            failures = (verdict.signals.get(slot(name, "failed")) for name in verdict.shape.failed)
            failed_at = min((seen.first for seen in failures if seen), default=began)
            rest += f" {'Since then' if failed_at > began + CLOCK_TOLERANCE else 'It began when'} {failure}."
        return Story("undo", "Rolling back for ", since, rest)
    if verdict.stuck and verdict.by_deadline:
        return Story("warn", "Stuck, still open after ", verdict.started_at, rest)
    if verdict.stuck:
        return Story("warn", "Stuck, with no progress for ", verdict.progress_at, rest)
    return Story("busy", "Running for ", verdict.started_at, rest)


def _duration(verdict: Verdict) -> str:
    return describe_span(verdict.progress_at - verdict.started_at)


def _some_findings(verdict: Verdict) -> str:
    return "findings" if len(verdict.findings) > 1 else "a finding"


def _owed(situation: Situation) -> list[str]:
    """Name the steps that still need their compensation, the last one first."""
    return [name for name, step in reversed(situation.progress.items()) if step.undo in OUTSTANDING]


def _describe_failure(situation: Situation) -> str:
    """Name the failures that began the rollback, with the first error that they or the saga's own failure give."""
    names = situation.verdict.shape.failed
    if not names:
        return ""
    errors = [*(situation.error_of(name, "failed") for name in names), situation.errors.get(_SAGA_FAILED, "")]
    failed = [step_with_items(name, situation.progress[name].going(Forward.FAILED)) for name in names]
    return f"{join_names(failed)} failed{_in_brackets(next(filter(None, errors), ''))}"


def _describe_giving_up(situation: Situation) -> str:
    text = f"the services gave it up{_in_brackets(situation.errors.get(_SAGA_FAILED, ''))}"
    for name, step in situation.progress.items():
        if step.forward == Forward.FAILED and situation.definition.steps[name].retriable:
            details = "; ".join(filter(None, [situation.describe_tries(name), situation.error_of(name, "failed")]))
            return f"{text} after {step_with_items(name, step.going(Forward.FAILED))} failed{_in_brackets(details)}"
    return text


def _failed_compensations(situation: Situation) -> list[str]:
    clauses = []
    for name, step in reversed(situation.progress.items()):
        if step.undo == Undo.FAILED:
            items = step.undoing(Undo.FAILED)
            error = _in_brackets(situation.error_of(name, "compensation_failed"))
            clause = f"the compensation of {step_with_items(name, items)} failed{error}"
            failed = [step.items[item] for item in items] or [step]
            if all(map(_was_asked_for_again, failed)):
                clause += " and was asked for again"
            if any(was_undone(each.signals) for each in failed):
                clause += ", though an earlier one had worked"
            clauses.append(clause)
    return clauses


def _was_asked_for_again(failed: Progress) -> bool:
    command = failed.signals.get("compensating")
    return command is not None and command.last > failed.signals["compensation_failed"].last


def _leftover_letter(situation: Situation, letter: DeadLetter | None) -> str:
    """Add a sentence about a letter that still waits although its saga has ended."""
    return f" But {_describe_blocked_step(situation, letter)}." if letter else ""


def _describe_blocked_step(situation: Situation, letter: DeadLetter) -> str:
    blocked = situation.blockage.by_letter.get(letter.pk)
    subject = step_with_items(letter.step, blocked.items if blocked else ()) or "a record"
    if letter.step and blocked and blocked.undoing:
        subject = f"the compensation of {subject}"
    phrase = _LETTER_PHRASES.get(letter.status, "is dead-lettered")
    return f"{subject} {phrase}{_in_brackets(letter.error)}"


def _describe_awaited(situation: Situation, *, only_items: bool) -> str:
    """Say what an open saga waits for, less a failed compensation that is all its step owes.

    With `only_items`, steps that have no items are left out: one letter does not tell how many items are awaited.
    """
    progress = {name: step for name, step in situation.progress.items() if step.items or not only_items}
    shape = situation.verdict.shape
    owed = [
        _describe_owed(name, progress[name])
        for name in _owed(situation)
        if name in progress and (progress[name].items or progress[name].undo != Undo.FAILED)
    ]
    parts = [f"the compensation of {join_names(owed)}"] if owed else []
    if not (shape.rolling_back and shape.owed):
        waiting = [name for name in shape.waiting if name in progress and name not in shape.owed]
        parts += [_describe_step(situation, name) for name in waiting]
    return join_names(parts)


def _describe_owed(name: str, step: Progress) -> str:
    if not step.items:
        return name
    details = [f"{_of_items(step.undone_share)} undone", f"{item_names(step.undoing(*OUTSTANDING))} still owed"]
    if unanswered := step.going(Forward.EXECUTING):
        details.append(f"no answer for {item_names(unanswered)}")
    return f"{name} ({'; '.join(details)})"


def _describe_step(situation: Situation, name: str) -> str:
    step = situation.progress[name]
    tries = situation.describe_tries(name)
    if step.items:
        details = [f"{_of_items(step.completed_share)} completed"]
        for state, phrase in _AWAITED_ITEM_PHRASES.items():
            if items := step.going(state):
                details.append(phrase.format(item_names(items)))
        return f"{name} ({'; '.join(details)})"
    if step.forward != Forward.NEXT_TRY:
        return f"{name}{_in_brackets(tries and f'{tries} so far')}"
    if step.undo == Undo.COMPENSATED:
        return f"the next try of {name}, which was undone"
    error = _in_brackets(situation.error_of(name, "failed"))
    earlier = ", though it had completed before" if "completed" in step.signals else ""
    return f"the next try of {name}, which failed{error}{tries and f' after {tries}'}{earlier}"


def _of_items(share: str) -> str:
    return f"{share} item" if share.endswith(" of 1") else f"{share} items"


def _describe_lateness(situation: Situation) -> str:
    verdict = situation.verdict
    if not verdict.stuck:
        return ""
    if verdict.by_deadline:
        return f", past the saga's deadline of {describe_span(situation.definition.deadline or 0)}"
    return f", past its timeout of {describe_span(verdict.shape.timeout)}"


def _in_brackets(text: str) -> str:
    """Return the first line of an error or a reason in brackets, after a space, or nothing if it is empty."""
    line = first_line(text)
    return f" ({line})" if line else ""
