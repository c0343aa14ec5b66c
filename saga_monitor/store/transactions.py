"""Write transactions and the locks that are not on a row.

To avoid deadlocks, take locks in this order: named locks, streams, sagas by id, letters by id, sends, figures.
"""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from enum import IntEnum

from django.db import DatabaseError, IntegrityError, InterfaceError, connection, transaction

from saga_monitor.store.sql import is_postgres

_DEADLOCK = "40P01"
# SQLite's own waiting is a sleep and a retry, in which a busy writer would starve the others.
_sqlite_turn = threading.RLock()


class NamedLock(IntEnum):
    DEFINITIONS = 0x5A6A_0001
    ALIASES = 0x5A6A_0002
    MIGRATION = 0x5A6A_0003


@contextmanager
def write_transaction() -> Iterator[None]:
    with nullcontext() if is_postgres() else _sqlite_turn, transaction.atomic():
        yield


def take_lock(lock: NamedLock, *, shared: bool = False) -> None:
    """Hold it until the transaction ends. SQLite has one writer at a time, and needs none."""
    if is_postgres():
        _call("pg_advisory_xact_lock_shared" if shared else "pg_advisory_xact_lock", lock)


def extend_idle_timeout() -> None:
    """PostgreSQL ends a transaction that is silent for long, taking its process for frozen. This one is not."""
    if is_postgres():
        with connection.cursor() as cursor:
            cursor.execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")


def is_write_conflict(error: DatabaseError) -> bool:
    """Another writer got in the way, and the same transaction may well succeed now."""
    return isinstance(error, IntegrityError) or getattr(error.__cause__, "sqlstate", None) == _DEADLOCK


@contextmanager
def session_lock(key: int) -> Iterator[None]:
    """Hold a lock across transactions. PostgreSQL frees it when the process dies, but not while it is frozen."""
    if not is_postgres():
        yield
        return
    _call("pg_advisory_lock", key)
    try:
        yield
    finally:
        with suppress(DatabaseError, InterfaceError):
            _call("pg_advisory_unlock", key)


@contextmanager
def liveness_lock() -> Iterator[int]:
    """A number by which others can ask whether this process is still inside the block."""
    key = secrets.randbits(62) | 1 << 62
    with session_lock(key):
        yield key


def is_alive(key: int) -> bool:
    return is_postgres() and not _call("pg_try_advisory_xact_lock_shared", key)


def _call(function: str, key: int) -> object:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {function}(%s)", [int(key)])
        return cursor.fetchone()[0]
