"""Locks dead letters for an action: their sagas first, as ingest does."""

from collections.abc import Collection
from typing import NamedTuple

from django.db.models import Q

from saga_monitor.domain.summary import Hold
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.open_saga import OpenSaga
from saga_monitor.services.restating import Restatement
from saga_monitor.store import saga_rows
from saga_monitor.store.models import DeadLetter


class LockedLetter(NamedTuple):
    letter: DeadLetter
    saga: OpenSaga | None

    @property
    def hold(self) -> Hold | None:
        return self.saga.summary.holds.get(self.letter.key) if self.saga else None


def lock_letters(change: Restatement, ids: Collection[int]) -> dict[int, LockedLetter]:
    """Those that exist. The restatement saves what `letter_rows.set_mark` does to them; other columns are yours."""
    owners = DeadLetter.objects.filter(id__in=ids, saga_id__isnull=False).values_list("saga_id", flat=True)
    _open_sagas(change, set(owners))
    change.letters.lock(Q(id__in=ids))
    letters = [change.letters.by_id[id_] for id_ in ids if id_ in change.letters.by_id]
    # A letter may have found its saga in the meantime.
    _open_sagas(change, {letter.saga_id for letter in letters if letter.saga_id})
    return {letter.pk: LockedLetter(letter, change.sagas.get(letter.saga_id or 0)) for letter in letters}


def lock_letter(change: Restatement, letter_id: int) -> LockedLetter:
    if locked := lock_letters(change, [letter_id] if 0 < letter_id < 2**63 else []).get(letter_id):
        return locked
    raise NotFoundError(f"There is no dead letter {letter_id}.")


def _open_sagas(change: Restatement, ids: set[int]) -> None:
    if unopened := ids - change.sagas.keys():
        for row in saga_rows.lock_by_id(unopened):
            change.open(row)
