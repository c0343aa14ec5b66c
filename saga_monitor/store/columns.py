"""Fits values to columns: arbitrary text from records, lists of names, and the range of a number."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import msgspec
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.functions import Cast

from saga_monitor.domain.money import MAX_DIGITS
from saga_monitor.domain.proof import Fault, Proof
from saga_monitor.domain.values import well_formed

if TYPE_CHECKING:
    _TextField = models.TextField[Any, Any]
else:
    _TextField = models.TextField

# A larger number does not fit its column, and the database would refuse the query.
MAX_BIGINT = 2**63 - 1

# PostgreSQL refuses NUL. It is stored behind a code point that Unicode keeps for a program's own use.
_ESCAPE = "\ufdd0"


def escape(text: str) -> str:
    """Make text storable: PostgreSQL refuses NUL and lone surrogates. `unescape` restores the NULs."""
    if text.isascii() and "\0" not in text:
        return text
    return well_formed(text).replace(_ESCAPE, _ESCAPE + "1").replace("\0", _ESCAPE + "0")


def unescape(text: str) -> str:
    return text if text.isascii() else text.replace(_ESCAPE + "0", "\0").replace(_ESCAPE + "1", _ESCAPE)


class AnyText(_TextField):
    """Holds any text, and sorts by bytes on every database, so that a range finds a prefix."""

    def db_parameters(self, connection: BaseDatabaseWrapper) -> dict[str, Any]:
        return {**super().db_parameters(connection), "collation": "C" if connection.vendor == "postgresql" else None}

    def get_prep_value(self, value: Any) -> Any:
        text = super().get_prep_value(value)
        return None if text is None else escape(text)

    def from_db_value(self, value: str | None, *_: object) -> str | None:
        return None if value is None else unescape(value)


def join_names(names: tuple[str, ...] | list[str]) -> str:
    """Encode a list of names for one column. With a comma on each side, `contains` finds a whole name."""
    return f",{','.join(names)}," if names else ""


def join_items(items: tuple[str, ...]) -> str:
    """Encode a list of items for one column. Unlike a step's name, an item's may hold any character."""
    return json.dumps(items) if items else ""


def split_items(column: str) -> tuple[str, ...]:
    """Decode a column that `join_items` wrote."""
    return tuple(json.loads(column)) if column else ()


def join_dimensions(dimensions: Mapping[str, str]) -> str | None:
    """Encode a saga's dimensions for one column, as a JSON object. It is null where there are none."""
    return msgspec.json.encode(dimensions).decode() if dimensions else None


def split_dimensions(column: str | None) -> dict[str, str]:
    """Decode a column that `join_dimensions` wrote."""
    return msgspec.json.decode(column, type=dict[str, str]) if column else {}


def dimension_fragment(field: str, value: str) -> str:
    """Return the text that a column of `join_dimensions` contains if that dimension has that value."""
    return msgspec.json.encode({well_formed(field): well_formed(value)}).decode()[1:-1]


def join_proof(proof: Proof) -> str:
    """Encode a finding's proof for one column."""
    return json.dumps(proof)


def split_proof(column: str | None) -> Proof:
    """Decode a column that `join_proof` wrote."""
    return tuple(Fault(*fields) for fields in json.loads(column or "[]"))


def split_names(column: str) -> list[str]:
    """Decode a column that `join_names` wrote."""
    return column[1:-1].split(",") if column else []


def as_number(amount: models.Expression | models.F) -> Cast:
    """Compare an amount as a number. PostgreSQL does so exactly, and SQLite by its first 15 digits."""
    return Cast(amount, models.DecimalField(max_digits=2 * MAX_DIGITS, decimal_places=MAX_DIGITS))
