"""Tells another thread when this one waits for the database, and so has no use for the interpreter."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_signal: ContextVar[threading.Event | None] = ContextVar("wait_signal", default=None)


@contextmanager
def signalling_waits(event: threading.Event) -> Iterator[None]:
    """Inside the block the event is set only during this thread's waits. Afterwards it is set."""
    token = _signal.set(event)
    event.clear()
    try:
        yield
    finally:
        _signal.reset(token)
        event.set()


@contextmanager
def waiting() -> Iterator[None]:
    event = _signal.get()
    if event:
        event.set()
    try:
        yield
    finally:
        if event:
            event.clear()
