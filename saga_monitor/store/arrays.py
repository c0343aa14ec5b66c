"""Encodes a column of values in PostgreSQL's binary array format.

psycopg's own list adapter costs several times as much.
"""

from collections.abc import Sequence
from struct import Struct
from typing import Any

import psycopg
from psycopg.adapt import Dumper
from psycopg.pq import Format

_pack_header = Struct(">iiiii").pack
_pack_length = Struct(">i").pack
_NULL = _pack_length(-1)
_FIXED_WIDTH = {"int8": Struct(">iq"), "int4": Struct(">ii"), "bool": Struct(">i?")}
"""By type: the layout of one element, which is its length and then its value."""


class Column:
    """Holds one encoded array. Pass it for a `%b` placeholder that is cast to an array of its type."""

    def __init__(self, postgres_type: str, values: Sequence[Any]) -> None:
        if postgres_type in _FIXED_WIDTH:
            pack = _FIXED_WIDTH[postgres_type].pack
            size = _FIXED_WIDTH[postgres_type].size - len(_NULL)
            items = [_NULL if value is None else pack(size, value) for value in values]
        else:
            if postgres_type == "text":
                values = [None if value is None else value.encode() for value in values]
            items = [_NULL if value is None else _pack_length(len(value)) + value for value in values]
        dimensions = may_have_nulls = first_index = 1
        oid = psycopg.postgres.types[postgres_type].oid
        self.data = _pack_header(dimensions, may_have_nulls, oid, len(values), first_index) + b"".join(items)


class ColumnDumper(Dumper):
    """Hands a `Column` to psycopg as it is."""

    format = Format.BINARY

    def dump(self, obj: Column) -> bytes:
        return obj.data
