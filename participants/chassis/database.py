"""The participants' tables, on SQLite or PostgreSQL.

They share one database to keep the demo small, but no service touches another's tables.
"""

import sqlite3
import uuid
from collections.abc import Mapping
from typing import Any

from sqlalchemy import URL, Connection, Engine, MetaData, Table, create_engine, event, make_url, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError

from participants.settings import SetupError

SCHEMA = "participants"

metadata = MetaData()


def connect(database_url: str) -> Engine:
    try:
        url = make_url(database_url)
    except (ArgumentError, ValueError):
        raise SetupError("The database URL cannot be read") from None
    if url.get_backend_name() == "sqlite":
        return _connect_sqlite(url)
    if url.get_backend_name() in ("postgres", "postgresql"):
        return create_engine(
            url.set(drivername="postgresql+psycopg"),
            pool_pre_ping=True,
            execution_options={"schema_translate_map": {None: SCHEMA}},
        )
    raise SetupError("The database URL must begin with postgresql:// or sqlite://")


def _connect_sqlite(url: URL) -> Engine:
    # SQLite has one writer, so threads do better to queue for one connection than to poll for the lock.
    options = {"timeout": 60, "isolation_level": None}
    engine = create_engine(url, pool_size=1, max_overflow=0, pool_timeout=60, connect_args=options)

    @event.listens_for(engine, "connect")
    def use_the_write_ahead_log(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA journal_mode=WAL")
        connection.execute("PRAGMA synchronous=NORMAL")

    @event.listens_for(engine, "begin")
    def lock_at_once(db: Connection) -> None:
        db.exec_driver_sql("BEGIN IMMEDIATE")  # Stands in for the FOR UPDATE that SQLite lacks.

    return engine


def create_tables(db: Connection) -> None:
    if db.dialect.name == "postgresql":
        # Workers that start together take turns.
        db.execute(text("SELECT pg_advisory_xact_lock(hashtext(:name))"), {"name": SCHEMA})
        db.execute(text(f"CREATE SCHEMA IF NOT EXISTS {SCHEMA}"))
    metadata.create_all(db)


def insert_if_absent(db: Connection, table: Table, row: Mapping[str, Any]) -> bool:
    """Whether the row is new. Of two transactions that race, the second waits and gets False."""
    insert = postgresql.insert if db.dialect.name == "postgresql" else sqlite.insert
    statement = insert(table).on_conflict_do_nothing().returning(*table.primary_key)
    return db.execute(statement, dict(row)).first() is not None


def new_id() -> str:
    return str(uuid.uuid4())
