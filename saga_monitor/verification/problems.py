"""Says what is wrong with one saga at the end of a test run."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from saga_monitor.discovery.coverage import JudgedSaga
from saga_monitor.discovery.histories import Examples
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Match, Signal
from saga_monitor.domain.findings import findings_after_timeout
from saga_monitor.domain.letters import FoldedLetter, status_from_records
from saga_monitor.domain.proof import items_by_step, proof_of
from saga_monitor.domain.record import Record
from saga_monitor.domain.root_errors import without_package
from saga_monitor.domain.states import LetterStatus, StepStatus
from saga_monitor.web.rendering.text import first_line, step_with_items
from saga_monitor.web.views.sagas.sentences import finding_sentence
from saga_monitor.wording import listed


class ProblemKind(StrEnum):
    """Why a saga fails the build. The values are in the JSON and the JUnit report."""

    UNFINISHED = "unfinished"
    DEAD_LETTER = "dead_letter"
    FINDING = "finding"


@dataclass(frozen=True)
class Problem:
    kind: ProblemKind
    text: str
    """It holds no hidden value."""
    steps: tuple[str, ...] = ()
    finding: str | None = None


def problems_of(catalog: Catalog, saga: JudgedSaga) -> Iterator[Problem]:
    verdict = saga.verdict
    if not saga.has_ended:
        yield Problem(ProblemKind.UNFINISHED, _describe_wait(saga), verdict.shape.waiting)
    if letters := _open_letters(saga):
        examples = Examples.of(catalog, saga.history)
        for letter in letters:
            steps = (letter.hold.step,) if letter.hold.step else ()
            yield Problem(ProblemKind.DEAD_LETTER, _describe_letter(letter, examples), steps)
    for kind in sorted(verdict.findings):
        subjects = items_by_step(proof_of(saga.history.definition, saga.summary, verdict, kind, None))
        yield Problem(ProblemKind.FINDING, finding_sentence(kind, subjects), tuple(subjects), kind)


def may_still_mend(saga: JudgedSaga) -> bool:
    """Say whether a saga has a problem that is only the lack of a record, and so is worth waiting for."""
    return not saga.has_ended or bool(_open_letters(saga) or findings_after_timeout(saga.verdict.shape))


def place_of(record: Record) -> str:
    return f"{record.topic}, partition {record.partition}, offset {record.offset}"


def _open_letters(saga: JudgedSaga) -> list[FoldedLetter]:
    definition = saga.history.definition
    return [
        letter
        for letter in saga.letters
        if letter.hold.claimed
        and status_from_records(definition, letter.hold, saga.verdict.signals) != LetterStatus.RECOVERED
    ]


def _describe_wait(saga: JudgedSaga) -> str:
    definition = saga.history.definition
    shape = saga.verdict.shape
    if shape.waiting:
        choices = [{step.name for step in stage.steps} for stage in definition.stages if stage.kind == "one_of"]
        is_undecided = not shape.rolling_back and any(names.issuperset(shape.waiting) for names in choices)
        awaited = f"; {'or' if is_undecided else 'and'} for ".join(_awaited_of(saga, name) for name in shape.waiting)
    elif shape.rolling_back:
        awaited = f"the saga's own `failed`{_on(definition.failed)}"
    else:
        awaited = f"the saga's own `completed`{_on(definition.completed)}"
    if not shape.rolling_back:
        return f"It waits for {awaited}."
    cause = f" after {listed(shape.failed)} failed" if shape.failed else ""
    return f"It is rolling back{cause}, and waits for {awaited}."


def _awaited_of(saga: JudgedSaga, name: str) -> str:
    """Say which record of a step a saga lacks: its command, or else its outcome."""
    step = saga.history.definition.steps[name]
    verdict = saga.verdict
    undoing = verdict.shape.rolling_back and name in verdict.shape.owed
    items = verdict.awaited_items(name, undoing=undoing)
    subject = step_with_items(name, items)
    statuses = {standing.status for standing in verdict.standings(name, tuple(items))}
    command: Signal = "compensating" if undoing else "started"
    was_sent = (StepStatus.COMPENSATING if undoing else StepStatus.EXECUTING) in statuses
    if command in step.signals and not was_sent:
        again = " again" if StepStatus.FAILED in statuses and not undoing else ""
        return f"the command to {'undo' if undoing else 'start'} {subject}{again}{_on(step.signals[command])}"
    if undoing:
        return f"{subject} to be compensated{_on(step.signals.get('compensated') or step.signals.get(command, ()))}"
    if "completed" not in step.signals:
        return f"a later record to show that {subject} has completed"
    return f"{subject} to complete{_on(step.signals['completed'])}"


def _on(matches: Iterable[Match]) -> str:
    topics = dict.fromkeys(match.topic for match in matches)
    return f", on {listed(topics, 'or')}" if topics else ""


def _describe_letter(letter: FoldedLetter, examples: Examples) -> str:
    blocked = letter.hold
    text = f"A record of {examples.masked(letter.topic)}" if letter.topic else "A record"
    text += f" is in {place_of(letter.attempts[-1].record)}"
    if blocked.step:
        text += f", and blocks {'the compensation of ' if blocked.undoing else ''}"
        text += step_with_items(blocked.step, blocked.items)
    # It is masked first, since a hidden value that was cut in two could no longer be found.
    error = first_line(without_package(examples.error(letter.original.root_error)))
    return f"{text}: {error}" if error else f"{text}."
