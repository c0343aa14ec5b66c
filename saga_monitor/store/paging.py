"""Keyset paging: a page costs the same however deep it is, and new rows never shift it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from django.db.models import Model, Q, QuerySet

M = TypeVar("M", bound=Model)
_LARGEST = 2**63 - 1


class BadCursorError(ValueError):
    def __init__(self) -> None:
        super().__init__("The cursor is not one that this list gave out.")


@dataclass(frozen=True)
class Page(Generic[M]):
    items: list[M]
    next: str | None


def page(rows: QuerySet[M], limit: int, cursor: str | None, by: str = "id", *, newest_first: bool = True) -> Page[M]:
    """`by` is an integer column. The id breaks ties."""
    sign, beyond = ("-", "lt") if newest_first else ("", "gt")
    if cursor:
        value, id_ = _read_cursor(cursor)
        past: dict[str, Any] = {f"{by}__{beyond}": value}
        # The first filter alone lets the database start at the right place in its index.
        rows = rows.filter(**{f"{by}__{beyond}e": value}).filter(Q(**past) | Q(**{f"id__{beyond}": id_}))
    items = list(rows.order_by(*dict.fromkeys([sign + by, sign + "id"]))[: limit + 1])
    last = items[limit - 1] if len(items) > limit else None
    return Page(items[:limit], f"{getattr(last, by)}_{last.pk}" if last else None)


def in_chunks(ids: Sequence[int], size: int = 500) -> list[Sequence[int]]:
    return [ids[start : start + size] for start in range(0, len(ids), size)]


def _read_cursor(cursor: str) -> tuple[int, int]:
    try:
        value, id_ = (int(part) for part in cursor.split("_"))
    except ValueError:
        raise BadCursorError from None
    if max(abs(value), abs(id_)) > _LARGEST:
        raise BadCursorError
    return value, id_
