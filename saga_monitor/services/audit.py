"""Writes the audit log. Call it inside the transaction of the action itself."""

from collections.abc import Sequence
from typing import Any

from django.db import transaction

from saga_monitor.domain.event import SagaKey
from saga_monitor.live.announcer import announcer
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import InvalidError
from saga_monitor.store import clock
from saga_monitor.store.models import Action, DeadLetter

LONGEST_REASON = 4000


def required_reason(reason: str) -> str:
    if not reason.strip():
        raise InvalidError("Give a reason: it goes into the audit log.")
    return optional_reason(reason)


def optional_reason(reason: str) -> str:
    if len(reason) > LONGEST_REASON:
        raise InvalidError(f"The reason is longer than {LONGEST_REASON} characters.")
    return reason.strip()


def entry(actor: Actor, action: str, target: DeadLetter | SagaKey | str, reason: str = "", **details: Any) -> Action:
    """An entry that is not saved yet."""
    made = Action(time=clock.now(), actor=actor.name, action=action, reason=reason, details=details)
    if isinstance(target, DeadLetter):
        made.target, made.letter_id = f"dead-letters/{target.pk}", target.pk
        if target.saga_id:
            made.saga_type, made.saga_external_id = target.saga_type, target.saga_external_id
    elif isinstance(target, tuple):
        made.target = f"sagas/{target[0]}/{target[1]}"
        made.saga_type, made.saga_external_id = target
    else:
        made.target = target
    return made


def record(actor: Actor, action: str, target: DeadLetter | SagaKey | str, reason: str = "", **details: Any) -> Action:
    made = entry(actor, action, target, reason, **details)
    save_all([made])
    return made


def save_all(entries: Sequence[Action]) -> None:
    Action.objects.bulk_create(entries, batch_size=500)
    transaction.on_commit(lambda: announcer.announce([], {"audit"}))
