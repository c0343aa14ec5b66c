"""Finds dead letters: one by its id, or a filtered list."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from django.db.models import Prefetch, Q, QuerySet, prefetch_related_objects

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.spellings import spellings_of
from saga_monitor.domain.states import Answer, LetterStatus
from saga_monitor.services.errors import InvalidError, NotFoundError
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import DeadLetter, Saga

WAITING = "waiting"
"""As a filter, it stands for every status that is not closed."""

MAX_GROUPS = 200
"""The most groups that one action or filter names. Their ids still fit in an address."""

# Any number of this length fits a 64-bit column.
_LETTER_NUMBER = re.compile(r"#?([0-9]{1,18})")


@dataclass(frozen=True)
class LetterFilter:
    """The filters of a list of letters. An empty one does not narrow the list."""

    status: str = ""
    """One, or several with commas between them."""
    type: str = ""
    group: str = ""
    """One, or several with commas between them."""
    claimed_by: str = ""
    snoozed: bool | None = None
    q: str = ""
    """A letter's number, the start of a saga's id, or a part of the error."""
    answer: str = ""
    """One `Answer`, or several with commas between them."""
    sort: str = ""
    """A `SagaSort`, for `listing`. By `waiting`, the letter that was first dead-lettered comes first."""

    @property
    def is_of_waiting(self) -> bool:
        """Whether it takes no letter that is closed."""
        return set(self.status.split(",")) <= {WAITING, *WAITING_STATUSES}

    def rows(self) -> QuerySet[DeadLetter]:
        """Select the letters that pass every filter."""
        letters = DeadLetter.objects.all()
        if self.type:
            letters = letters.filter(saga_type=self.type)
        if self.group:
            letters = letters.filter(group__in=split_groups(self.group))
        if self.claimed_by:
            letters = letters.filter(claimed_by=self.claimed_by)
        if self.status:
            letters = letters.filter(status__in=self._statuses())
        if self.snoozed is not None:
            is_snoozed = Q(snoozed_until__gt=clock.now())
            letters = letters.filter(is_snoozed if self.snoozed else ~is_snoozed)
        if self.q:
            letters = letters.filter(self._search())
        if self.answer:
            letters = letters.filter(answer__in=self._answers())
        return letters

    def _search(self) -> Q:
        found = Q(saga_external_id__in=spellings_of(self.q)) | Q(error__icontains=escape(self.q))
        found |= Q(saga_external_id__istartswith=escape(self.q))
        number = letter_number(self.q)
        return found if number is None else found | Q(pk=number)

    def _answers(self) -> list[str]:
        names = self.answer.split(",")
        if not set(names) <= set(Answer):
            raise InvalidError(f"answer: must be one of {', '.join(Answer)}.")
        return names

    def _statuses(self) -> list[LetterStatus]:
        names = set(self.status.split(","))
        if not names <= {*LetterStatus, WAITING}:
            raise InvalidError(f"status: must be one of {', '.join(LetterStatus)}, or {WAITING}.")
        if WAITING in names:
            names.update(WAITING_STATUSES)
        return [status for status in LetterStatus if status in names]


def letter_number(search: str) -> int | None:
    """Read a search such as `71` or `#71` as a letter's number."""
    found = _LETTER_NUMBER.fullmatch(search)
    return int(found[1]) if found else None


def split_groups(text: str) -> list[str]:
    """List the groups' ids in a text that has commas between them."""
    group_ids = sorted(set(escape(text).split(",")))
    if len(group_ids) > MAX_GROUPS:
        raise InvalidError(f"group: give at most {MAX_GROUPS} groups.")
    return group_ids


def load_runs(letters: Iterable[DeadLetter]) -> None:
    """Read with one query what `saga_run` needs for all these letters."""
    sagas = Saga.objects.select_related("series").defer("summary", "bookkeeping")
    prefetch_related_objects([letter for letter in letters if letter.in_run], Prefetch("saga", sagas))


def find_letter(letter_id: int) -> DeadLetter:
    """Read one letter, or raise `NotFoundError`."""
    letter = DeadLetter.objects.filter(pk=letter_id).first()
    if letter is None:
        raise NotFoundError(f"There is no dead letter {letter_id}.")
    return letter
