"""Reads and writes the items of bulk retries and re-sends many at a time."""

from collections.abc import Collection, Iterable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from saga_monitor.domain.states import BulkItemState
from saga_monitor.store import sql
from saga_monitor.store.columns import escape
from saga_monitor.store.models import BulkItem
from saga_monitor.store.models.bulk_retries import HOLDING

_CHANGING_COLUMNS = (
    "id",
    "state",
    "skip_reason",
    "send_id",
    "quiet_for",
    "timeout",
    "read_at",
    "saga_id",
    "saga_version",
)


class ResendItem(NamedTuple):
    """A record that a bulk re-send is to send, with the answer that it is for. The fields are columns."""

    saga_id: int
    record_id: int
    step: str
    item: str
    undoing: bool


def holding_bulks(letter_ids: Collection[int]) -> dict[int, int]:
    """Find the bulk retry that holds each of these letters, where one does. Both are given by id."""
    items = BulkItem.objects.filter(letter_id__in=letter_ids, state__in=HOLDING)
    return dict(items.values_list("letter_id", "bulk_id"))


def held_records(saga_ids: Collection[int]) -> dict[int, int]:
    """Find those of these sagas' records that a bulk re-send holds, each with that one. All are given by id."""
    items = BulkItem.objects.filter(record__saga_id__in=list(saga_ids), state__in=HOLDING)
    return dict(items.values_list("record_id", "bulk_id"))


def insert_letters(bulk_id: int, to_send: Iterable[int], skipped: Mapping[int, str]) -> None:
    """Give a new bulk retry its items: the letters to send, in order, then those skipped, each with its reason."""
    _insert(bulk_id, ("letter_id",), [(letter_id,) for letter_id in to_send], "letter_id", skipped)


def insert_resends(bulk_id: int, to_send: Iterable[ResendItem], skipped: Mapping[int, str]) -> None:
    """Give a new bulk re-send its items: the records to send, in order, then the skipped sagas with their reasons."""
    rows = [each._replace(step=escape(each.step), item=escape(each.item)) for each in to_send]
    _insert(bulk_id, ResendItem._fields, rows, "saga_id", skipped)


def save(items: Iterable[BulkItem]) -> None:
    """Save what the scheduler changes in an item."""
    sql.update(BulkItem, _CHANGING_COLUMNS, [attrgetter(*_CHANGING_COLUMNS)(item) for item in items])


def _insert(
    bulk_id: int,
    columns: tuple[str, ...],
    to_send: Iterable[tuple[Any, ...]],
    id_column: str,
    skipped: Mapping[int, str],
) -> None:
    shared = ("bulk_id", "state", "skip_reason", "quiet_for", "timeout")
    waiting = [(bulk_id, BulkItemState.WAITING.value, "", 0, 0, *row) for row in to_send]
    sql.insert(BulkItem, (*shared, *columns), waiting)
    left_out = [(bulk_id, BulkItemState.SKIPPED.value, reason, 0, 0, id_) for id_, reason in skipped.items()]
    sql.insert(BulkItem, (*shared, id_column), left_out)
