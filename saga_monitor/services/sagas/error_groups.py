"""Groups the errors of a set of sagas by step and cause: those of their failures, and of their waiting letters."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from django.db.models import QuerySet
from django.db.models.functions import Substr

from saga_monitor.domain.attributes import MAX_ERROR_LENGTH
from saga_monitor.domain.blame import FAILURE_WORDS, FailureKind
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.store import saga_samples
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import DeadLetter, Saga
from saga_monitor.store.saga_samples import SampledSaga

# Errors that quote free text can each be a group of their own.
_MAX_GROUPS = 50
_LETTER_WITHOUT_ERROR = "A dead letter gives no error."


@dataclass(frozen=True)
class ErrorGroup:
    """The sagas of a set that have one error at one step. A saga with several errors is in several groups."""

    step: str
    """Empty where it is not known."""
    error: str
    """The text of one of them or, where there is none, what happened in words."""
    cause: str
    """What their texts share: see `domain.causes.cause_of`. Empty where there is no text."""
    count: int
    with_letters: int
    """How many of them have it in a waiting dead letter."""
    narrowed: SagaFilter | None
    """The set's filter, narrowed to this error, if a filter can say that."""


class _Key(NamedTuple):
    step: str
    cause: str
    kind: str = ""
    """The `FailureKind` of rollbacks that have no text."""


@dataclass
class _Members:
    """The ids of one group's sagas, by where they have its error."""

    rolled_back: set[int] = field(default_factory=set)
    trying_again: set[int] = field(default_factory=set)
    letters: dict[int, int] = field(default_factory=dict)
    """The id of one letter for each saga."""

    @property
    def count(self) -> int:
        return len(self.rolled_back | self.trying_again | self.letters.keys())

    @property
    def example_saga(self) -> int | None:
        return min(self.rolled_back | self.trying_again, default=None)

    @property
    def example_letter(self) -> int | None:
        return min(self.letters.values(), default=None)


def group_errors(
    definitions: ActiveDefinitions, saga_filter: SagaFilter, sagas: Sequence[SampledSaga], scale: float
) -> tuple[list[ErrorGroup], int]:
    """Return the largest groups, the largest first, and the number of the others.

    Each of `sagas` stands for `scale` sagas of the set.
    """
    groups = _members_by_key(definitions, sagas)
    largest = sorted(groups.items(), key=lambda group: (-group[1].count, group[0]))[:_MAX_GROUPS]
    with_text = [members for key, members in largest if key.cause]
    saga_errors = _errors(Saga.objects.all(), (members.example_saga for members in with_text))
    letter_errors = _errors(DeadLetter.objects.all(), (members.example_letter for members in with_text))

    def error_group(key: _Key, members: _Members) -> ErrorGroup:
        example = saga_errors.get(members.example_saga) or letter_errors.get(members.example_letter)
        error = (example or key.cause) if key.cause else _in_words(key)
        count, with_letters = round(members.count * scale), round(len(members.letters) * scale)
        return ErrorGroup(key.step, error, key.cause, count, with_letters, _narrowed(saga_filter, key, members))

    return [error_group(key, members) for key, members in largest], len(groups) - len(largest)


def _members_by_key(definitions: ActiveDefinitions, sagas: Sequence[SampledSaga]) -> dict[_Key, _Members]:
    groups: dict[_Key, _Members] = defaultdict(_Members)
    rollbacks = defaultdict(list)
    for saga in sagas:
        if saga.failed_step:
            rollbacks[saga.failed_step, saga.error_group, saga.failure_kind].append(saga.id)
        elif saga.error_group:
            groups[_Key(_step_that_is_tried_again(definitions, saga), saga.error_group)].trying_again.add(saga.id)
    for (step, cause, kind), ids in rollbacks.items():
        groups[_Key(step, cause) if cause else _Key(step, "", kind or "")].rolled_back.update(ids)
    for letter in saga_samples.waiting_letters([saga.id for saga in sagas if saga.dead_letters]):
        groups[_Key(letter.step, letter.cause)].letters[letter.saga_id] = letter.id
    return groups


def _step_that_is_tried_again(definitions: ActiveDefinitions, saga: SampledSaga) -> str:
    """Name the retriable step whose error a saga has while it goes forward, or '' if that could be one of several."""
    steps = definitions.known[saga.type].steps if saga.type in definitions.known else {}
    retriable = [name for name in split_names(saga.at_steps) if name in steps and steps[name].retriable]
    return retriable[0] if len(retriable) == 1 else ""


def _errors(rows: QuerySet[Saga] | QuerySet[DeadLetter], ids: Iterable[int | None]) -> dict[int | None, str]:
    """Read the start of these rows' errors. A letter's can be megabytes long."""
    wanted = rows.filter(id__in=[each for each in ids if each is not None])
    start = Substr("error", 1, MAX_ERROR_LENGTH, output_field=rows.model._meta.get_field("error"))
    return dict(wanted.values_list("id", start))


def _in_words(key: _Key) -> str:
    return f"{key.step} {FAILURE_WORDS[FailureKind(key.kind)]}." if key.kind else _LETTER_WITHOUT_ERROR


def _narrowed(saga_filter: SagaFilter, key: _Key, members: _Members) -> SagaFilter | None:
    if key.kind:
        return replace(saga_filter, failed_step=key.step, failure_kind=key.kind)
    # A filter has one error, so another in its place could widen the list.
    if not key.cause or saga_filter.error not in ("", key.cause):
        return None
    is_of_rollbacks = len(members.rolled_back) == members.count
    return replace(saga_filter, error=key.cause, failed_step=key.step if is_of_rollbacks else saga_filter.failed_step)
