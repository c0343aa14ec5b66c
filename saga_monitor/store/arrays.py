"""A column of values in PostgreSQL's binary array format. psycopg's own list adapter costs several times as much."""

from collections.abc import Sequence
from struct import Struct
from typing import Any

import psycopg
from psycopg.adapt import Dumper
from psycopg.pq import Format

_header = Struct(">iiiii").pack
_length = Struct(">i").pack
_NULL = _length(-1)
_FIXED = {"int8": Struct(">iq"), "int4": Struct(">ii"), "bool": Struct(">i?")}


class Column:
    """Pass it for a `%b` placeholder that is cast to an array of its type."""

    def __init__(self, kind: str, values: Sequence[Any]) -> None:
        if kind in _FIXED:
            pack, size = _FIXED[kind].pack, _FIXED[kind].size - len(_NULL)
            items = [_NULL if value is None else pack(size, value) for value in values]
        else:
            if kind == "text":
                values = [None if value is None else value.encode() for value in values]
            items = [_NULL if value is None else _length(len(value)) + value for value in values]
        dimensions = may_have_nulls = first_index = 1
        oid = psycopg.postgres.types[kind].oid
        self.data = _header(dimensions, may_have_nulls, oid, len(values), first_index) + b"".join(items)


class ColumnDumper(Dumper):
    format = Format.BINARY

    def dump(self, obj: Column) -> bytes:
        return obj.data
