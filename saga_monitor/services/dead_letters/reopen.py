"""Undoes a resolution, so that the dead letter or the saga counts and alerts again."""

from collections.abc import Collection

from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError
from saga_monitor.services.outbox.outcomes import retry_results
from saga_monitor.services.sagas.queries import find_saga
from saga_monitor.services.unit_of_work import letter_transitions
from saga_monitor.services.unit_of_work.letter_locks import lock_letter, lock_letters, lock_saga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.services.unit_of_work.versions import is_on_earlier_version, move_on
from saga_monitor.store.models import AuditEntry, DeadLetter, Saga


def reopen_letter(actor: Actor, letter_id: int, reason: str) -> AuditEntry:
    """Undo a letter's resolution. If its saga was resolved too, that stays so until it is reopened itself."""
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    with unit_of_work() as uow:
        letter, _ = lock_letter(uow, letter_id)
        if letter.resolved_at is None:
            raise ConflictError("This letter was not resolved by hand, so there is no resolution to undo.")
        _reopen_letters(uow, [letter])
        return audit.record(actor, "reopen", letter, reason)


def reopen_saga(actor: Actor, saga_type: str, saga_id: str, reason: str, run: int | None = None) -> AuditEntry:
    """Undo a saga's resolution. Of an id's runs, it is the latest unless `run` is given."""
    return reopen_stored_saga(actor, find_saga(saga_type, saga_id, run), reason)


def reopen_stored_saga(actor: Actor, saga: Saga, reason: str) -> AuditEntry:
    """Undo exactly this saga's resolution, and reopen the letters that it closed."""
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    with unit_of_work() as uow:
        loaded = lock_saga(uow, saga.pk)
        row = loaded.row
        if row.resolved_at is None:
            raise ConflictError(f"This saga is {row.state}, and has no resolution to undo.")
        # A letter that an operator resolved at another time has a resolution of its own.
        closed_with_it = DeadLetter.objects.filter(saga_id=row.id, resolved_at=row.resolved_at)
        locked = lock_letters(uow, list(closed_with_it.values_list("id", flat=True)))
        _reopen_letters(uow, [letter for letter, _ in locked.values()])
        row.resolved_at = None
        loaded.bookkeeping.resolved_as = ""
        row.stored_at = uow.now
        if is_on_earlier_version(uow.definitions, row):
            move_on(uow.definitions, [loaded])
        return audit.record(actor, "reopen_saga", row, reason, letters=sorted(locked))


def _reopen_letters(uow: UnitOfWork, letters: Collection[DeadLetter]) -> None:
    in_kafka = {result.message.letter_id for result in retry_results(letters) if result.may_yet_be_handled}
    for letter in letters:
        letter_transitions.reopen(letter, uow.now, retry_in_kafka=letter.pk in in_kafka)
