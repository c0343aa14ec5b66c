"""Finds dead letters: one by its id, a filtered list, or an operator's selection."""

from collections.abc import Sequence
from dataclasses import dataclass

from django.db.models import Q, QuerySet

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.states import LetterStatus
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import DeadLetter

WAITING = "waiting"
"""As a filter, it stands for every status that is not closed."""

# SQLite takes 32,766 parameters in one query.
_MAX_IDS = 30_000
_MAX_ROW_ID = 2**63 - 1


@dataclass(frozen=True)
class LetterFilter:
    """The filters of a list of letters. An empty one does not narrow the list."""

    status: str = ""
    """One, or several with commas between them."""
    type: str = ""
    group: str = ""
    claimed_by: str = ""
    snoozed: bool | None = None
    q: str = ""
    """A saga's id, or a part of the error."""

    def rows(self) -> QuerySet[DeadLetter]:
        """Select the letters that pass every filter."""
        letters = DeadLetter.objects.all()
        if self.type:
            letters = letters.filter(saga_type=self.type)
        if self.group:
            letters = letters.filter(group=escape(self.group))
        if self.claimed_by:
            letters = letters.filter(claimed_by=self.claimed_by)
        if self.status:
            letters = letters.filter(status__in=self._statuses())
        if self.snoozed is not None:
            is_snoozed = Q(snoozed_until__gt=clock.now())
            letters = letters.filter(is_snoozed if self.snoozed else ~is_snoozed)
        if self.q:
            letters = letters.filter(Q(saga_external_id=self.q) | Q(error__icontains=escape(self.q)))
        return letters

    def _statuses(self) -> list[LetterStatus]:
        names = set(self.status.split(","))
        if not names <= {*LetterStatus, WAITING}:
            raise InvalidError(f"status: must be one of {', '.join(LetterStatus)}, or {WAITING}.")
        if WAITING in names:
            names.update(WAITING_STATUSES)
        return [status for status in LetterStatus if status in names]


@dataclass(frozen=True)
class Selection:
    """The letters that an action is for: some by their ids, or those of a group that are not closed."""

    ids: Sequence[int] = ()
    group: str = ""

    def letter_ids(self) -> list[int]:
        """List the selected letters' ids in order. An empty selection is refused."""
        if bool(self.ids) == bool(self.group):
            raise InvalidError("Choose the letters: give either some ids or a group.")
        return self._ids_of_group() if self.group else self._existing_ids()

    def _ids_of_group(self) -> list[int]:
        waiting = LetterFilter(WAITING, group=self.group).rows()
        if letter_ids := sorted(waiting.values_list("id", flat=True)):
            return letter_ids
        if LetterFilter(group=self.group).rows().exists():
            raise ConflictError("Every letter of this group is closed already.")
        raise NotFoundError("There is no such group of dead letters.")

    def _existing_ids(self) -> list[int]:
        letter_ids = set(self.ids)
        if len(letter_ids) > _MAX_IDS:
            raise InvalidError(f"Give at most {_MAX_IDS:,} ids, or else a group.")
        possible = [letter_id for letter_id in letter_ids if 0 < letter_id <= _MAX_ROW_ID]
        existing = set(DeadLetter.objects.filter(id__in=possible).values_list("id", flat=True))
        if missing := letter_ids - existing:
            raise NotFoundError(f"There is no dead letter {min(missing)}.")
        return sorted(letter_ids)


def find_letter(letter_id: int) -> DeadLetter:
    """Read one letter, or raise `NotFoundError`."""
    letter = DeadLetter.objects.filter(pk=letter_id).first()
    if letter is None:
        raise NotFoundError(f"There is no dead letter {letter_id}.")
    return letter
