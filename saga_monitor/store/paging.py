"""Pages through a query by keyset, so a page costs the same however deep it is and new rows never shift it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from django.db.models import Model, Q, QuerySet

from saga_monitor.store.columns import MAX_BIGINT

M = TypeVar("M", bound=Model)
_Id = TypeVar("_Id", int, str)


class BadCursorError(ValueError):
    """The cursor in a request is malformed."""

    def __init__(self) -> None:
        super().__init__("The cursor is not one that this list gave out.")


@dataclass(frozen=True)
class Page(Generic[M]):
    items: list[M]
    next: str | None
    """The cursor of the following page, or None on the last."""


def page(rows: QuerySet[M], limit: int, cursor: str | None, by: str = "id", *, newest_first: bool = True) -> Page[M]:
    """Return up to `limit` rows that come after the cursor.

    They are ordered by `by`, an integer column, and the id breaks ties. Raises `BadCursorError`.
    """
    sign = "-" if newest_first else ""
    rows = rows.filter(after_cursor(cursor, by, newest_first=newest_first))
    ordering = dict.fromkeys([sign + by, sign + "id"])
    items = list(rows.order_by(*ordering)[: limit + 1])
    if len(items) <= limit:
        return Page(items, None)
    last = items[limit - 1]
    return Page(items[:limit], f"{getattr(last, by)}_{last.pk}")


def after_cursor(cursor: str | None, by: str, *, newest_first: bool) -> Q:
    """Build the condition that a row comes after a cursor which `page` gave. Raises `BadCursorError`."""
    if not cursor:
        return Q()
    after = "lt" if newest_first else "gt"
    last_value, last_id = _read_cursor(cursor)
    # The first part alone lets the database start at the right place in its index.
    return Q((f"{by}__{after}e", last_value)) & (Q((f"{by}__{after}", last_value)) | Q((f"id__{after}", last_id)))


def in_chunks(ids: Sequence[_Id], size: int = 500) -> list[Sequence[_Id]]:
    """Split ids into lists that are short enough for the parameters of one query."""
    return [ids[start : start + size] for start in range(0, len(ids), size)]


def _read_cursor(cursor: str) -> tuple[int, int]:
    try:
        value, id_ = (int(part) for part in cursor.split("_"))
    except ValueError:
        raise BadCursorError from None
    if max(abs(value), abs(id_)) > MAX_BIGINT:
        raise BadCursorError
    return value, id_
