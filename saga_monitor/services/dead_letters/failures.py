"""Reads the errors with which steps answered retries and re-sends."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from saga_monitor.domain.causes import cause_of
from saga_monitor.domain.items import Items
from saga_monitor.domain.roles import Role
from saga_monitor.domain.states import Answer
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.evidence import latest_failure
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.store.models import DeadLetter, Saga

# Every role sees the same error, with the hidden values masked.
_ANYONE = Actor("anyone", Role.VIEWER)


class StepError(NamedTuple):
    """The failures that share a step and a cause."""

    step: str
    error: str
    """The text of one of them. Empty where the definition names no `error` field for the signal."""
    letters: int


class FailedStep(NamedTuple):
    """A step that answered a retry or a re-send with a failure."""

    saga_id: int | None
    step: str
    items: Items


def step_error(definitions: ActiveDefinitions, letter: DeadLetter) -> str:
    """Give the error of the failure that closed a letter, or '' where there is none."""
    if letter.answer != Answer.FAILED:
        return ""
    return error_of(definitions, FailedStep(letter.saga_id, letter.step, letter.items))


def error_of(definitions: ActiveDefinitions, failed: FailedStep) -> str:
    """Give the error with which a step failed, or '' where there is none."""
    saga = Saga.objects.filter(pk=failed.saga_id).first() if failed.saga_id else None
    return _read_error(definitions, saga, saga.version, failed.step, failed.items) if saga else ""


def group_step_errors(definitions: ActiveDefinitions, failed_steps: Iterable[FailedStep]) -> list[StepError]:
    """Group the errors with which these steps failed, the most common first."""
    counts: Counter[tuple[str, str]] = Counter()
    examples: dict[tuple[str, str], str] = {}
    for failed in failed_steps:
        error = error_of(definitions, failed)
        group = (failed.step, cause_of(error))
        counts[group] += 1
        examples.setdefault(group, error)
    return [StepError(group[0], examples[group], count) for group, count in counts.most_common()]


@lru_cache(maxsize=512)
def _read_error(definitions: ActiveDefinitions, saga: Saga, _version: int, step: str, items: Items) -> str:
    """Cached for as long as the saga and the definitions are unchanged, since a bulk retry's page asks every second."""
    _, _, verdict = judge_stored(definitions, saga)
    record_ids = latest_failure(definitions, saga, verdict, step, items) if verdict else []
    events = RedactedEvents(definitions, _ANYONE, saga).show(record_ids)
    return next((event.error for event in events if event.error), "")
