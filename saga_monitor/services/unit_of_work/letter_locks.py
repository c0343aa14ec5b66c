"""Locks dead letters for an action: their sagas first, as ingest does."""

from collections.abc import Collection
from typing import NamedTuple

from django.db.models import Q

from saga_monitor.domain.summary import BlockedStep
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, load_saga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import saga_rows
from saga_monitor.store.models import DeadLetter, OutboxMessage, Saga
from saga_monitor.store.saga_rows import SagaRow


class LoadedLetter(NamedTuple):
    letter: DeadLetter
    saga: LoadedSaga | None

    @property
    def blocked_step(self) -> BlockedStep | None:
        return self.saga.summary.blocked_steps.get(self.letter.key) if self.saga else None


def lock_letters(uow: UnitOfWork, ids: Collection[int], other_sagas: Collection[int] = ()) -> dict[int, LoadedLetter]:
    """Those that exist. The restatement saves what `letter_rows.set_mark` does to them; other columns are yours."""
    owners = DeadLetter.objects.filter(id__in=ids, saga_id__isnull=False).values_list("saga_id", flat=True)
    _open_sagas(uow, {*owners, *other_sagas})
    uow.letters.lock(Q(id__in=ids))
    letters = [uow.letters.by_id[id_] for id_ in ids if id_ in uow.letters.by_id]
    # A letter may have found its saga in the meantime.
    _open_sagas(uow, {letter.saga_id for letter in letters if letter.saga_id})
    return {letter.pk: LoadedLetter(letter, uow.sagas.get(letter.saga_id or 0)) for letter in letters}


def lock_letter(uow: UnitOfWork, letter_id: int) -> LoadedLetter:
    if locked := lock_letters(uow, [letter_id] if 0 < letter_id < 2**63 else []).get(letter_id):
        return locked
    raise NotFoundError(f"There is no dead letter {letter_id}.")


def lock_messages(uow: UnitOfWork, sends: Collection[OutboxMessage]) -> dict[int, LoadedLetter]:
    """Lock outbox rows with their letters and sagas. Gives the retries' letters, by the id of the send."""
    letter_ids = [send.letter_id for send in sends if send.letter_id]
    letters = lock_letters(uow, letter_ids, [send.saga_id for send in sends if send.saga_id])
    if loose := [send.pk for send in sends if not send.letter_id]:
        list(OutboxMessage.objects.select_for_update().filter(id__in=loose).order_by("id").values_list("id"))
    return {send.pk: letters[send.letter_id] for send in sends if send.letter_id and send.letter_id in letters}


def read_letters_unlocked(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> list[LoadedLetter]:
    """With no lock, and so for previews only."""
    sagas = read_sagas_unlocked(definitions, {letter.saga_id for letter in letters if letter.saga_id})
    return [LoadedLetter(letter, sagas.get(letter.saga_id or 0)) for letter in letters]


def read_sagas_unlocked(definitions: ActiveDefinitions, ids: Collection[int]) -> dict[int, LoadedSaga]:
    rows = Saga.objects.filter(id__in=ids).values_list(*SagaRow.__struct_fields__)
    return {row.id: load_saga(definitions, row) for row in (SagaRow(*values) for values in rows)}


def _open_sagas(uow: UnitOfWork, ids: set[int]) -> None:
    if unopened := ids - uow.sagas.keys():
        for row in saga_rows.lock_by_id(unopened):
            uow.open(row)
