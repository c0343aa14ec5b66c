"""Locks dead letters for an action: their sagas first, as ingest does."""

from collections.abc import Collection
from typing import NamedTuple

from django.db.models import Q

from saga_monitor.domain.summary import Hold
from saga_monitor.services.definitions import InForce
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.tracking.open_saga import OpenSaga, open_saga
from saga_monitor.services.tracking.restating import Restatement
from saga_monitor.store import saga_rows
from saga_monitor.store.models import DeadLetter, Saga, Send
from saga_monitor.store.saga_rows import SagaRow


class LockedLetter(NamedTuple):
    letter: DeadLetter
    saga: OpenSaga | None

    @property
    def hold(self) -> Hold | None:
        return self.saga.summary.holds.get(self.letter.key) if self.saga else None


def lock_letters(
    change: Restatement, ids: Collection[int], other_sagas: Collection[int] = ()
) -> dict[int, LockedLetter]:
    """Those that exist. The restatement saves what `letter_rows.set_mark` does to them; other columns are yours."""
    owners = DeadLetter.objects.filter(id__in=ids, saga_id__isnull=False).values_list("saga_id", flat=True)
    _open_sagas(change, {*owners, *other_sagas})
    change.letters.lock(Q(id__in=ids))
    letters = [change.letters.by_id[id_] for id_ in ids if id_ in change.letters.by_id]
    # A letter may have found its saga in the meantime.
    _open_sagas(change, {letter.saga_id for letter in letters if letter.saga_id})
    return {letter.pk: LockedLetter(letter, change.sagas.get(letter.saga_id or 0)) for letter in letters}


def lock_letter(change: Restatement, letter_id: int) -> LockedLetter:
    if locked := lock_letters(change, [letter_id] if 0 < letter_id < 2**63 else []).get(letter_id):
        return locked
    raise NotFoundError(f"There is no dead letter {letter_id}.")


def lock_sends(change: Restatement, sends: Collection[Send]) -> dict[int, LockedLetter]:
    """Lock outbox rows with their letters and sagas. Gives the retries' letters, by the id of the send."""
    letter_ids = [send.letter_id for send in sends if send.letter_id]
    letters = lock_letters(change, letter_ids, [send.saga_id for send in sends if send.saga_id])
    if loose := [send.pk for send in sends if not send.letter_id]:
        list(Send.objects.select_for_update().filter(id__in=loose).order_by("id").values_list("id"))
    return {send.pk: letters[send.letter_id] for send in sends if send.letter_id and send.letter_id in letters}


def peek_letters(in_force: InForce, letters: Collection[DeadLetter]) -> list[LockedLetter]:
    """With no lock, and so for previews only."""
    sagas = peek_sagas(in_force, {letter.saga_id for letter in letters if letter.saga_id})
    return [LockedLetter(letter, sagas.get(letter.saga_id or 0)) for letter in letters]


def peek_sagas(in_force: InForce, ids: Collection[int]) -> dict[int, OpenSaga]:
    rows = Saga.objects.filter(id__in=ids).values_list(*SagaRow.__struct_fields__)
    return {row.id: open_saga(in_force, row) for row in (SagaRow(*values) for values in rows)}


def _open_sagas(change: Restatement, ids: set[int]) -> None:
    if unopened := ids - change.sagas.keys():
        for row in saga_rows.lock_by_id(unopened):
            change.open(row)
