"""Locks dead letters and sagas for an action. Sagas are locked first, in the same order as ingest takes them."""

from collections.abc import Collection
from typing import NamedTuple

from django.db.models import Q

from saga_monitor.domain.outages import NO_OUTAGES
from saga_monitor.domain.summary import BlockedStep
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, load_saga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import outage_rows, saga_rows
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.models import DeadLetter, OutboxMessage, Saga
from saga_monitor.store.saga_rows import SagaRow

SAGA_REMOVED = "This saga has just been removed."


class LoadedLetter(NamedTuple):
    """Holds a dead letter with its saga. An orphan letter has none."""

    letter: DeadLetter
    saga: LoadedSaga | None

    @property
    def blocked_step(self) -> BlockedStep | None:
        """Return what the saga's fold knows of the step that this letter blocks."""
        return self.saga.summary.blocked_steps.get(self.letter.key) if self.saga else None


def lock_letters(uow: UnitOfWork, ids: Collection[int], other_sagas: Collection[int] = ()) -> dict[int, LoadedLetter]:
    """Lock these letters with their sagas, and return those that exist, by id.

    `other_sagas` are locked together with the letters' own, which keeps the lock order. The unit of work saves what
    `letter_transitions` does to a letter. Save the columns that `store.letter_snapshots` leaves out yourself.
    """
    saga_ids = DeadLetter.objects.filter(id__in=ids, saga_id__isnull=False).values_list("saga_id", flat=True)
    lock_sagas(uow, {*saga_ids, *other_sagas})
    uow.letters.lock(Q(id__in=ids))
    letters = [uow.letters.by_id[id_] for id_ in ids if id_ in uow.letters.by_id]
    # A letter may have found its saga in the meantime.
    lock_sagas(uow, {letter.saga_id for letter in letters if letter.saga_id})
    return {letter.pk: LoadedLetter(letter, uow.sagas.get(letter.saga_id or 0)) for letter in letters}


def lock_letter(uow: UnitOfWork, letter_id: int) -> LoadedLetter:
    """Lock one letter with its saga, or raise `NotFoundError`."""
    ids = [letter_id] if 0 < letter_id <= MAX_BIGINT else []
    locked = lock_letters(uow, ids)
    if letter_id not in locked:
        raise NotFoundError(f"There is no dead letter {letter_id}.")
    return locked[letter_id]


def lock_saga(uow: UnitOfWork, row_id: int) -> LoadedSaga:
    """Lock one saga and add it to the unit of work, or raise `NotFoundError`."""
    lock_sagas(uow, {row_id})
    if row_id not in uow.sagas:
        raise NotFoundError(SAGA_REMOVED)
    return uow.sagas[row_id]


def lock_messages(uow: UnitOfWork, messages: Collection[OutboxMessage]) -> dict[int, LoadedLetter]:
    """Lock outbox messages with their letters and sagas, and return each retry's letter by the id of its message.

    A retry is guarded by its letter's lock, so only the rows of the other messages are locked.
    """
    letter_ids = {message.pk: message.letter_id for message in messages if message.letter_id}
    saga_ids = [message.saga_id for message in messages if message.saga_id]
    letters = lock_letters(uow, list(letter_ids.values()), saga_ids)
    without_letter = [message.pk for message in messages if not message.letter_id]
    if without_letter:
        list(OutboxMessage.objects.select_for_update().filter(id__in=without_letter).order_by("id").values_list("id"))
    return {message_id: letters[letter_id] for message_id, letter_id in letter_ids.items() if letter_id in letters}


def read_letters_unlocked(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> list[LoadedLetter]:
    """Pair these letters with their sagas. It takes no lock, so use it for previews only."""
    sagas = read_sagas_unlocked(definitions, {letter.saga_id for letter in letters if letter.saga_id})
    return [LoadedLetter(letter, sagas.get(letter.saga_id or 0)) for letter in letters]


def read_sagas_unlocked(definitions: ActiveDefinitions, ids: Collection[int]) -> dict[int, LoadedSaga]:
    """Load these sagas, by id. It takes no lock, so use it for previews only."""
    rows = Saga.objects.filter(id__in=ids).values_list(*SagaRow.__struct_fields__)
    outages = outage_rows.read() if ids else NO_OUTAGES
    return {row.id: load_saga(definitions, row, outages) for row in (SagaRow(*values) for values in rows)}


def lock_sagas(uow: UnitOfWork, ids: set[int]) -> None:
    """Lock those of these sagas that the unit of work does not hold yet, and add them to it."""
    if unopened := ids - uow.sagas.keys():
        for row in saga_rows.lock_by_id(unopened):
            uow.open(row)
