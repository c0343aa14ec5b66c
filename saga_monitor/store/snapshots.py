"""Lets several queries read the store as it was at one moment."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import connection, transaction

from saga_monitor.store.sql import is_postgres


@contextmanager
def read_snapshot() -> Iterator[None]:
    """Make the block's queries agree with each other, whatever is written meanwhile. It blocks no writer.

    Inside another transaction it does nothing.
    """
    if connection.in_atomic_block:
        yield
    elif is_postgres():
        with transaction.atomic():
            _execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            yield
    else:
        # Django's own transactions take SQLite's write lock as they begin.
        _execute("BEGIN DEFERRED")
        try:
            yield
        finally:
            connection.connection.rollback()


def _execute(statement: str) -> None:
    with connection.cursor() as cursor:
        cursor.execute(statement)
