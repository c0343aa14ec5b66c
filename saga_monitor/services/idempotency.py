"""Carries out a request once, however often it is repeated under one `Idempotency-Key`."""

import time
from collections.abc import Callable

from saga_monitor.domain.times import DAY
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError, InvalidError, RefusalError
from saga_monitor.store import clock
from saga_monitor.store.models import RequestKey
from saga_monitor.store.transactions import write_transaction

_KEPT = 7 * DAY
_LONGEST_KEY = 255
_WAIT_SECONDS = 15


def run_once(actor: Actor, key: str, request: str, act: Callable[[], str]) -> str:
    """`request` is a digest of what is asked. Gives the answer of the first `act` that was not refused.

    The key is stored before the act, so a crash leaves a refusal and never a repeat.
    """
    if not 0 < len(key) <= _LONGEST_KEY:
        raise InvalidError(f"An Idempotency-Key has from 1 to {_LONGEST_KEY} characters.")
    give_up = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < give_up:
        with write_transaction():
            RequestKey.objects.filter(created_at__lt=clock.now() - _KEPT).delete()
            defaults = {"request": request, "created_at": clock.now()}
            row, is_first = RequestKey.objects.get_or_create(actor=actor.name, key=key, defaults=defaults)
        if is_first:
            return _carry_out(row, act)
        if row.request != request:
            raise InvalidError("This Idempotency-Key was used for another request.")
        if row.answer:
            return str(row.answer)
        time.sleep(0.1)
    raise ConflictError(
        "The first request with this Idempotency-Key has not finished. The audit log shows what it did."
    )


def _carry_out(row: RequestKey, act: Callable[[], str]) -> str:
    try:
        row.answer = answer = act()
    except RefusalError:
        with write_transaction():
            row.delete()
        raise
    with write_transaction():
        row.save(update_fields=["answer"])
    return answer
