"""Opens write transactions, and takes the locks that are not on a row.

To avoid deadlocks, take locks in this order: named locks, a bulk retry, streams, `ALIASES` and the ids that it covers,
series of runs, sagas by id, letters by id, outbox messages, counters.
"""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from enum import IntEnum

from django.db import DatabaseError, DataError, IntegrityError, InterfaceError, connection

from saga_monitor.store import commits
from saga_monitor.store.sql import is_postgres

_DEADLOCK_SQLSTATE = "40P01"
# PostgreSQL's classes of errors for a limit on a row or an index entry, and for one that a trigger raises.
_REFUSAL_SQLSTATES = ("54", "P0")
# SQLite's own waiting is a sleep and a retry, in which a busy writer would starve the others.
_sqlite_write_lock = threading.RLock()
_sqlite_text_lock = threading.Lock()


class NamedLock(IntEnum):
    """Names the PostgreSQL advisory locks. Each value is a lock's key."""

    DEFINITIONS = 0x5A6A_0001
    """Shared by every unit of work, and exclusive while definitions are installed."""
    ALIASES = 0x5A6A_0002
    """Shared by the writers of sagas whose id can change, and exclusive for a chunk of a rebuild."""
    MIGRATION = 0x5A6A_0003
    """Held while the schema is migrated."""
    ACCOUNTS = 0x5A6A_0010
    """Makes changes of accounts, tokens and sign-in links take turns."""


@contextmanager
def write_transaction() -> Iterator[None]:
    """Run the block in a transaction. On SQLite, this process's writers take turns."""
    turn = nullcontext() if is_postgres() else _sqlite_write_lock
    with turn, commits.noted_transaction():
        yield


def take_lock(lock: NamedLock, *, shared: bool = False) -> None:
    """Take a named lock until the transaction ends. SQLite has one writer at a time, and needs none."""
    if is_postgres():
        _call_lock_function("pg_advisory_xact_lock_shared" if shared else "pg_advisory_xact_lock", lock)


def extend_idle_timeout() -> None:
    """Raise idle_in_transaction_session_timeout to 10 minutes for this transaction.

    The usual short timeout frees a frozen process's locks, but refolding a large saga can take longer.
    """
    if is_postgres():
        with connection.cursor() as cursor:
            cursor.execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")


def is_write_conflict(error: DatabaseError) -> bool:
    """Say whether another writer got in the way, so that the same transaction may well succeed if it is repeated."""
    return isinstance(error, IntegrityError) or getattr(error.__cause__, "sqlstate", None) == _DEADLOCK_SQLSTATE


def is_refusal_of_data(error: Exception) -> bool:
    """Say whether the database is working, and has refused what it was given."""
    sqlstate = getattr(error.__cause__, "sqlstate", None) or ""
    return isinstance(error, DataError | IntegrityError) or sqlstate.startswith(_REFUSAL_SQLSTATES)


def error_class(error: Exception) -> str:
    """Name an error without its message, which may quote a record. The driver's class says more than Django's."""
    return type(error.__cause__ if isinstance(error, DatabaseError) and error.__cause__ else error).__name__


@contextmanager
def session_lock(key: int) -> Iterator[None]:
    """Hold a lock across transactions. PostgreSQL frees it when the process dies, but not while it is frozen."""
    if not is_postgres():
        yield
        return
    _call_lock_function("pg_advisory_lock", key)
    try:
        yield
    finally:
        with suppress(DatabaseError, InterfaceError):
            _call_lock_function("pg_advisory_unlock", key)


@contextmanager
def text_lock(digest: str) -> Iterator[None]:
    """Hold, across transactions, the lock that a hexadecimal digest names. On SQLite, this process has one for all."""
    # Negative, and so apart from every `NamedLock` and every liveness lock.
    key = -1 - int(digest[:15], 16)
    with session_lock(key) if is_postgres() else _sqlite_text_lock:
        yield


@contextmanager
def liveness_lock() -> Iterator[int]:
    """Hold a lock for the block, and yield its key. `is_alive` tells others whether this process is still inside."""
    # The high bit keeps the key apart from every `NamedLock`.
    key = secrets.randbits(62) | 1 << 62
    with session_lock(key):
        yield key


def is_alive(key: int) -> bool:
    """Say whether a process still holds the `liveness_lock` with this key. On SQLite the answer is always no."""
    return is_postgres() and not _call_lock_function("pg_try_advisory_xact_lock_shared", key)


def _call_lock_function(function: str, key: int) -> object:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {function}(%s)", [int(key)])
        return cursor.fetchone()[0]
