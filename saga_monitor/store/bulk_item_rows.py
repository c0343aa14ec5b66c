"""Reads and writes the items of bulk retries many at a time."""

from collections.abc import Collection, Iterable, Mapping

from saga_monitor.domain.states import BulkItemState
from saga_monitor.store import sql
from saga_monitor.store.models import BulkItem
from saga_monitor.store.models.bulk_retries import HOLDING


def holding_bulks(letter_ids: Collection[int]) -> dict[int, int]:
    """Find the bulk retry that holds each of these letters, where one does. Both are given by id."""
    items = BulkItem.objects.filter(letter_id__in=letter_ids, state__in=HOLDING)
    return dict(items.values_list("letter_id", "bulk_id"))


def insert(bulk_id: int, to_send: Iterable[int], skipped: Mapping[int, str]) -> None:
    """Give a new bulk retry its items: the letters to send, in order, then those skipped, each with its reason."""
    rows = [(bulk_id, letter_id, BulkItemState.WAITING.value, "", 0, 0) for letter_id in to_send]
    rows += [(bulk_id, letter_id, BulkItemState.SKIPPED.value, reason, 0, 0) for letter_id, reason in skipped.items()]
    sql.insert(BulkItem, ("bulk_id", "letter_id", "state", "skip_reason", "quiet_for", "timeout"), rows)


def save(items: Iterable[BulkItem]) -> None:
    """Save what the scheduler changes in an item."""
    rows = [
        (item.pk, item.state, item.skip_reason, item.send_id, item.quiet_for, item.timeout, item.read_at)
        for item in items
    ]
    sql.update(BulkItem, ("id", "state", "skip_reason", "send_id", "quiet_for", "timeout", "read_at"), rows)
