"""Builds and runs plain SQL on PostgreSQL and SQLite, for the paths where the ORM is too slow.

Only `store` uses it. Values pass as they are, so put text from records through `columns.escape` first.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import msgspec
import psycopg
from django.db import DEFAULT_DB_ALIAS, connection, connections
from django.db.models import Model
from psycopg.adapt import PyFormat

from saga_monitor.store.arrays import Column, ColumnDumper

Row = Sequence[Any]
Names = tuple[str, ...]

_POSTGRES_TYPES = {
    "BigAutoField": "int8",
    "BigIntegerField": "int8",
    "ForeignKey": "int8",
    "IntegerField": "int4",
    "SmallIntegerField": "int2",
    "BooleanField": "bool",
    "TextField": "text",
    "BinaryField": "bytea",
}


@cache
def is_postgres() -> bool:
    return connection.vendor == "postgresql"


@contextmanager
def _cursor() -> Iterator[Any]:
    """Open the driver's own cursor, which skips the work that Django's does for each value."""
    database = connections[DEFAULT_DB_ALIAS]
    database.ensure_connection()
    with database.wrap_database_errors:
        cursor = psycopg.Cursor(database.connection) if is_postgres() else database.connection.cursor()
        try:
            yield cursor
        finally:
            cursor.close()


def select(model: type[Model], columns: Names, where: str, *values: object, lock: str = "") -> list[Any]:
    """Return the columns of the rows that meet a condition.

    `where` marks each value with `?`, and a list as `among` writes it. `lock` is a clause such as `FOR UPDATE`. SQLite
    has one writer at a time, so there it is left out.
    """
    return select_expressions(model, _column_list(model, columns), where, *values, lock=lock)


def select_expressions(model: type[Model], expressions: str, where: str, *values: object, lock: str = "") -> list[Any]:
    """Do as `select`, with a list of expressions in SQL in place of columns."""
    sql = f"SELECT {expressions} FROM {model._meta.db_table} WHERE {where}"
    parameters = [_json(value) if isinstance(value, list) else value for value in values]
    with _cursor() as cursor:
        if is_postgres():
            return list(cursor.execute(f"{sql.replace('?', '%s')} {lock}", parameters, binary=True).fetchall())
        return list(cursor.execute(sql, parameters).fetchall())


def look_up(model: type[Model], columns: Names, column: str, values: Collection[Any]) -> list[Any]:
    """Return the columns of the rows that have one of these distinct values in an indexed column.

    Each value is looked up by itself. With `among`, PostgreSQL would compare every row of a table that is young, or
    that it has not analysed yet, with every value.
    """
    if not is_postgres():
        return select(model, columns, among(model, column), list(values))
    rows = f'SELECT {_column_list(model, columns)} FROM {model._meta.db_table} WHERE "{column}" = wanted OFFSET 0'
    wanted = f"(SELECT json_array_elements_text(%s::json)::{_postgres_type(model, column)}) AS source (wanted)"
    with _cursor() as cursor:
        query = f"SELECT found.* FROM {wanted}, LATERAL ({rows}) AS found"
        return list(cursor.execute(query, [_json(list(values))], binary=True).fetchall())


def exists(model: type[Model], where: str = "true", *values: object) -> bool:
    return bool(select(model, (model._meta.pk.name,), f"{where} LIMIT 1", *values))


def least_of_each(model: type[Model], column: str, key: str, keys: list[str]) -> dict[str, Any]:
    """Return a column's least value for each of these keys that has one, by one look into their index for each."""
    listed = "json_array_elements_text(%s::json) AS listed (value)" if is_postgres() else "json_each(?) AS listed"
    rows = f'{model._meta.db_table} AS own WHERE own."{key}" = listed.value AND own."{column}" IS NOT NULL'
    least = f'SELECT own."{column}" FROM {rows} ORDER BY own."{column}" LIMIT 1'
    with _cursor() as cursor:
        found = cursor.execute(f"SELECT listed.value, ({least}) FROM {listed}", [_json(keys)]).fetchall()
    return {name: value for name, value in found if value is not None}


def among(model: type[Model], column: str, expression: str = "") -> str:
    """Return the condition that a column's value is in a list. The list is one parameter, so any length will do.

    An `expression` of the column's type is tested in the column's place.
    """
    tested = expression or f'"{column}"'
    if is_postgres():
        return f"{tested} = ANY(ARRAY(SELECT json_array_elements_text(%s::json)::{_postgres_type(model, column)}))"
    return f"{tested} IN (SELECT value FROM json_each(?))"


def insert(model: type[Model], columns: Names, rows: Sequence[Row]) -> None:
    """Insert rows, with a binary COPY on PostgreSQL."""
    if not rows:
        return
    target = f"{model._meta.db_table} ({_column_list(model, columns)})"
    with _cursor() as cursor:
        if not is_postgres():
            cursor.executemany(f"INSERT INTO {target} VALUES ({_placeholders(columns)})", rows)
            return
        # By the column's type alone, psycopg would pick a dumper for bytea that is written in Python.
        cursor.adapters.register_dumper(None, cursor.adapters.get_dumper(bytes, PyFormat.BINARY))
        with cursor.copy(f"COPY {target} FROM STDIN (FORMAT BINARY)") as copy:
            copy.set_types([_postgres_type(model, column) for column in columns])
            for row in rows:
                copy.write_row(row)


def insert_missing(model: type[Model], columns: Names, rows: Sequence[Row]) -> None:
    """Insert those rows that no unique index refuses. They are sorted, so that writers cannot deadlock."""
    if not rows:
        return
    target = f"{model._meta.db_table} ({_column_list(model, columns)})"
    ordered = sorted(map(tuple, rows))
    with _cursor() as cursor:
        if is_postgres():
            source, arrays = _as_table(cursor, model, columns, ordered)
            cursor.execute(f"INSERT INTO {target} SELECT * FROM {source} ON CONFLICT DO NOTHING", arrays)
        else:
            cursor.executemany(
                f"INSERT INTO {target} VALUES ({_placeholders(columns)}) ON CONFLICT DO NOTHING", ordered
            )


def update(model: type[Model], columns: Names, rows: Sequence[Row]) -> None:
    """Update rows. The first column is the key of the row to change."""
    if not rows:
        return
    table, key = model._meta.db_table, columns[0]
    with _cursor() as cursor:
        if is_postgres():
            changes = ", ".join(f'"{column}" = source."{column}"' for column in _column_names(model, columns[1:]))
            source, arrays = _as_table(cursor, model, columns, rows)
            cursor.execute(f"UPDATE {table} SET {changes} FROM {source} WHERE {table}.{key} = source.{key}", arrays)
        else:
            changes = ", ".join(
                f'"{column}" = ?{number}' for number, column in enumerate(_column_names(model, columns[1:]), 2)
            )
            cursor.executemany(f"UPDATE {table} SET {changes} WHERE {key} = ?1", rows)


def add(model: type[Model], keys: Names, amounts: Iterable[tuple[tuple[Any, ...], int]]) -> None:
    """Add each amount to the `value` of the row with that key, inserting the row if it is missing.

    The rows are sorted, so that writers cannot deadlock.
    """
    rows = sorted((*key, amount) for key, amount in amounts if amount)
    if not rows:
        return
    table, columns = model._meta.db_table, (*keys, "value")
    conflict = f"ON CONFLICT ({_column_list(model, keys)}) DO UPDATE SET value = {table}.value + excluded.value"
    with _cursor() as cursor:
        if is_postgres():
            source, arrays = _as_table(cursor, model, columns, rows)
            cursor.execute(
                f"INSERT INTO {table} ({_column_list(model, columns)}) SELECT * FROM {source} {conflict}", arrays
            )
        else:
            cursor.executemany(
                f"INSERT INTO {table} ({_column_list(model, columns)}) VALUES ({_placeholders(columns)}) {conflict}",
                rows,
            )


def delete(model: type[Model], column: str, values: list[Any]) -> None:
    """Delete the rows whose column has one of these values."""
    if values:
        with _cursor() as cursor:
            cursor.execute(f"DELETE FROM {model._meta.db_table} WHERE {among(model, column)}", [_json(values)])


def lock_keys(model: type[Model], keys: Collection[int]) -> None:
    """Lock any number of keys on PostgreSQL until the transaction ends, in a table that has only the column `key`.

    Whoever inserts a key waits for an open transaction that has inserted it, even if that has deleted it again.
    Advisory locks would not do: the server has room for only a few thousand.
    """
    table = model._meta.db_table
    with _cursor() as cursor:
        source, arrays = _as_table(cursor, model, ("key",), [(key,) for key in sorted(keys)])
        cursor.execute(f"INSERT INTO {table} SELECT * FROM {source}", arrays)
        cursor.execute(f"DELETE FROM {table} USING {source} WHERE {table}.key = source.key", arrays)


def new_ids(model: type[Model], count: int) -> Sequence[int]:
    """Allocate ids for rows that this transaction will insert."""
    table = model._meta.db_table
    if not count:
        return ()
    with _cursor() as cursor:
        if is_postgres():
            sequence = "(SELECT pg_get_serial_sequence(%s, 'id')::regclass)"
            sql = f"SELECT array_agg(nextval({sequence})) FROM generate_series(1, %s)"
            return list(cursor.execute(sql, [table, count], binary=True).fetchone()[0])
        (last,) = cursor.execute("SELECT max(seq) FROM sqlite_sequence WHERE name = ?", [table]).fetchone()
        # The sequence moves now, since the transaction may ask again before it has inserted these rows.
        if last is None:
            last = 0
            cursor.execute("INSERT INTO sqlite_sequence (name, seq) VALUES (?, 0)", [table])
        cursor.execute("UPDATE sqlite_sequence SET seq = ? WHERE name = ?", [last + count, table])
        return range(last + 1, last + 1 + count)


@cache
def _postgres_type(model: type[Model], column: str) -> str:
    field = next(field for field in model._meta.fields if field.attname == column)
    return _POSTGRES_TYPES[field.get_internal_type()]


def _as_table(cursor: Any, model: type[Model], columns: Names, rows: Sequence[Row]) -> tuple[str, list[Column]]:
    """Return SQL that reads the rows as the table `source`, and its parameters: one array for each column."""
    cursor.adapters.register_dumper(Column, ColumnDumper)
    types = [_postgres_type(model, column) for column in columns]
    values_by_column = zip(*rows, strict=True)
    arrays = [Column(type_name, values) for type_name, values in zip(types, values_by_column, strict=True)]
    placeholders = ", ".join(f"%b::{type_name}[]" for type_name in types)
    return f"unnest({placeholders}) AS source ({_column_list(model, columns)})", arrays


@cache
def _column_list(model: type[Model], columns: Names) -> str:
    return ", ".join(f'"{column}"' for column in _column_names(model, columns))


@cache
def _column_names(model: type[Model], fields: Names) -> Names:
    """Translate field names to column names. They differ where a field has a `db_column`."""
    by_field = {field.attname: str(field.column) for field in model._meta.fields}
    return tuple(by_field[name] for name in fields)


def _placeholders(columns: Names) -> str:
    return ", ".join("?" * len(columns))


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
