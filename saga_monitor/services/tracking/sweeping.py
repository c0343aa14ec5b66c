"""Judges the sagas and retries whose time has come, with no traffic needed."""

from collections.abc import Mapping

from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import InForce, in_force
from saga_monitor.services.horizons import Horizons
from saga_monitor.services.tracking.letter_locks import lock_letters
from saga_monitor.services.tracking.letter_rows import set_mark
from saga_monitor.services.tracking.restating import SETTLING, restating
from saga_monitor.store import bulk, clock, saga_rows
from saga_monitor.store.models import DeadLetter, Saga, Topic

_CHUNK = 1000


def sweep() -> bool:
    """One round. Says whether more is waiting."""
    current = in_force(fresh=True)
    horizons = Horizons(current)
    more = _sweep_sagas(current, {name: horizons.of_type(name) for name in current.catalog.definitions})
    return _sweep_retries(horizons) or more


def sweep_offline() -> None:
    """Judge by the clock in a store that has never read a cluster, and so has nothing unread."""
    if not Topic.objects.exists():
        current = in_force(fresh=True)
        while _sweep_sagas(current, dict.fromkeys(current.catalog.definitions, clock.now() + SETTLING)):
            pass


def _sweep_sagas(current: InForce, horizons: Mapping[str, Micros]) -> bool:
    due = {
        saga_type: horizon
        for saga_type, horizon in horizons.items()
        if bulk.exists(Saga, "type = ? AND due_at <= ? ORDER BY due_at", saga_type, horizon)
    }
    if not due:
        return False
    with restating() as change:
        if change.in_force is not current:
            return True
        more = False
        for saga_type, horizon in due.items():
            limit = _CHUNK // len(due) + 1
            rows = saga_rows.lock_due(saga_type, horizon, limit)
            more = more or len(rows) == limit
            for row in rows:
                row.judged_at = max(row.judged_at, horizon)
                change.open(row)
    return more


def _sweep_retries(horizons: Horizons) -> bool:
    waiting = DeadLetter.objects.filter(answer_due_at__lte=clock.now()).order_by("answer_due_at")
    overdue = {
        id_: horizon
        for id_, saga_type, source, due_at in waiting.values_list("id", "saga_type", "source_topic", "answer_due_at")
        if due_at is not None and due_at <= (horizon := horizons.of_letter(saga_type, source))
    }
    if overdue:
        with restating() as change:
            for letter, _ in lock_letters(change, list(overdue)[:_CHUNK]).values():
                if letter.answer_due_at is not None and letter.answer_due_at <= overdue[letter.pk]:
                    set_mark(letter, "unconfirmed", change.now)
    return len(overdue) > _CHUNK
