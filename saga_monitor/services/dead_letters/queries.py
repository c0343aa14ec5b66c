"""Finds dead letters: one, a list, or an operator's selection."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from django.db.models import Q, QuerySet

from saga_monitor.domain.letters import STATUSES, WAITING_STATUSES
from saga_monitor.domain.times import iso
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import DeadLetter

WAITING = "waiting"
"""As a filter, it stands for every status that is not closed."""
MOST_IDS = 30_000


@dataclass(frozen=True)
class LetterFilter:
    status: str = ""
    """One, or several with commas between them."""
    type: str = ""
    group: str = ""
    claimed_by: str = ""
    snoozed: bool | None = None
    q: str = ""
    """A saga's id, or a part of the error."""

    def rows(self) -> QuerySet[DeadLetter]:
        wanted = {"saga_type": self.type, "group": escape(self.group), "claimed_by": self.claimed_by}
        rows = DeadLetter.objects.filter(**{column: value for column, value in wanted.items() if value})
        if self.status:
            rows = rows.filter(status__in=self._statuses())
        if self.snoozed is not None:
            asleep = Q(snoozed_until__gt=clock.now())
            rows = rows.filter(asleep if self.snoozed else ~asleep)
        if self.q:
            rows = rows.filter(Q(saga_external_id=self.q) | Q(error__icontains=escape(self.q)))
        return rows

    def _statuses(self) -> list[str]:
        named = self.status.split(",")
        if not set(named) <= {*STATUSES, WAITING}:
            raise InvalidError(f"status: must be one of {', '.join(STATUSES)}, or {WAITING}.")
        return [status for status in STATUSES if status in named or (WAITING in named and status in WAITING_STATUSES)]


@dataclass(frozen=True)
class Selection:
    """Some letters by their ids, or the letters of a group that are not closed."""

    ids: Sequence[int] = ()
    group: str = ""

    def letter_ids(self) -> list[int]:
        """In order, and at least one."""
        if bool(self.ids) == bool(self.group):
            raise InvalidError("Choose the letters: give either some ids or a group.")
        return self._of_group() if self.group else self._named()

    def _of_group(self) -> list[int]:
        if ids := sorted(LetterFilter(WAITING, group=self.group).rows().values_list("id", flat=True)):
            return ids
        if LetterFilter(group=self.group).rows().exists():
            raise ConflictError("Every letter of this group is closed already.")
        raise NotFoundError("There is no such group of dead letters.")

    def _named(self) -> list[int]:
        named = set(self.ids)
        if len(named) > MOST_IDS:
            raise InvalidError(f"Give at most {MOST_IDS:,} ids, or else a group.")
        possible = [id_ for id_ in named if 0 < id_ < 2**63]
        if missing := named - set(DeadLetter.objects.filter(id__in=possible).values_list("id", flat=True)):
            raise NotFoundError(f"There is no dead letter {min(missing)}.")
        return sorted(named)


def find_letter(letter_id: int) -> DeadLetter:
    if found := DeadLetter.objects.filter(pk=letter_id).first():
        return found
    raise NotFoundError(f"There is no dead letter {letter_id}.")


def letter_object(letter: DeadLetter) -> dict[str, Any]:
    """A letter as the API, the command and the exports give it."""
    snoozed_until = letter.snoozed_until or 0
    return {
        "id": letter.pk,
        "status": letter.status,
        "saga": {"type": letter.saga_type, "id": letter.saga_external_id} if letter.saga_id else None,
        "step": letter.step or None,
        "original_topic": letter.original_topic,
        "error": letter.error,
        "attempts": letter.attempts,
        "group": letter.group,
        "first_at": iso(letter.first_at),
        "last_at": iso(letter.last_at),
        "send_problem": letter.send_problem or None,
        "claimed_by": letter.claimed_by or None,
        "snoozed_until": iso(snoozed_until) if snoozed_until > clock.now() else None,
    }
