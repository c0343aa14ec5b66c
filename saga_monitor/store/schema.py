"""Makes sure that the store can be reached, and has the schema of this release."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import psycopg
from django.core.management import call_command
from django.db import Error as DatabaseError
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from saga_monitor.config.environment import SettingError
from saga_monitor.config.errors import InputError
from saga_monitor.store.sql import is_postgres
from saga_monitor.store.transactions import NamedLock, session_lock

_RESTART_SECONDS = 60


def migrate() -> None:
    """Safe to run from several processes at once."""
    with _one_at_a_time():
        if _pending():
            call_command("migrate", verbosity=0, interactive=False, skip_checks=True)


def require_migrated() -> None:
    _reach()
    if _pending():
        raise InputError("The store is not set up for this release: run `saga-monitor migrate` first.")


def _pending() -> bool:
    executor = MigrationExecutor(connection)
    loader = executor.loader
    if any(app == "store" and (app, name) not in loader.disk_migrations for app, name in loader.applied_migrations):
        raise InputError("The store was written by a later release of the monitor: upgrade this one.")
    return bool(executor.migration_plan(loader.graph.leaf_nodes()))


@contextmanager
def _one_at_a_time() -> Iterator[None]:
    if is_postgres():
        _reach()
        with session_lock(NamedLock.MIGRATION):
            yield
        return
    # A second, empty database is a file lock that works wherever SQLite does.
    path = connection.settings_dict["NAME"]
    try:
        lock = sqlite3.connect(f"{path}.lock", timeout=600)
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        raise InputError(f"The store {path} cannot be opened: {error}") from None
    with closing(lock):
        _reach()
        yield


def _reach() -> None:
    try:
        if is_postgres():
            _await_postgres()
        connection.ensure_connection()
    except (psycopg.Error, DatabaseError, sqlite3.Error) as error:
        name = "DATABASE_URL" if is_postgres() else "DATA_DIR"
        raise SettingError(name, f"names a store that cannot be opened: {' '.join(str(error).split())}") from None


def _await_postgres() -> None:
    """Past the pool, which would report a timeout and not its cause. A server that is restarting is waited for."""
    give_up = time.monotonic() + _RESTART_SECONDS
    while True:
        try:
            return psycopg.connect(**connection.get_connection_params()).close()
        except psycopg.OperationalError as error:
            if "the database system is" not in str(error) or time.monotonic() > give_up:
                raise
        time.sleep(0.5)
