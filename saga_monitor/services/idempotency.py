"""Carries out a request once, however often it is repeated under one `Idempotency-Key`."""

import time
from collections.abc import Callable

from saga_monitor.domain.times import DAY
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError, InvalidError, RefusalError
from saga_monitor.store import clock
from saga_monitor.store.models import RequestKey
from saga_monitor.store.transactions import write_transaction

MAX_KEY_LENGTH = 255
# A key outlasts any client's retries, and is then deleted so that the table stays small.
_KEY_LIFETIME = 7 * DAY
# A repeat that arrives while the first request is running waits this long for its answer.
_WAIT_SECONDS = 15
_POLL_SECONDS = 0.1


def run_once(actor: Actor, key: str, request_digest: str, action: Callable[[], str]) -> str:
    """Run the action and return its answer, or return the stored answer if the actor has used this key before.

    A key that comes back with another `request_digest` is refused. If the action is refused, its key is free again.
    The key is stored before the action runs, so after a crash a repeat is refused and never runs a second time.
    """
    if not 0 < len(key) <= MAX_KEY_LENGTH:
        raise InvalidError(f"An Idempotency-Key has from 1 to {MAX_KEY_LENGTH} characters.")
    deadline = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < deadline:
        stored_key, is_first_use = _reserve_key(actor, key, request_digest)
        if is_first_use:
            return _run_and_store(stored_key, action)
        if stored_key.request != request_digest:
            raise InvalidError("This Idempotency-Key was used for another request.")
        if stored_key.answer:
            return str(stored_key.answer)
        time.sleep(_POLL_SECONDS)
    raise ConflictError(
        "The first request with this Idempotency-Key has not finished. The audit log shows what it did."
    )


def _reserve_key(actor: Actor, key: str, request_digest: str) -> tuple[RequestKey, bool]:
    """Return the key's row and whether this call created it. Expired keys are deleted first."""
    with write_transaction():
        RequestKey.objects.filter(created_at__lt=clock.now() - _KEY_LIFETIME).delete()
        defaults = {"request": request_digest, "created_at": clock.now()}
        return RequestKey.objects.get_or_create(actor=actor.name, key=key, defaults=defaults)


def _run_and_store(stored_key: RequestKey, action: Callable[[], str]) -> str:
    try:
        answer = action()
    except RefusalError:
        with write_transaction():
            stored_key.delete()
        raise
    stored_key.answer = answer
    with write_transaction():
        stored_key.save(update_fields=["answer"])
    return answer
