"""Names what differs between the items of a bulk retry and those of a bulk re-send."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from django.db.models import F, Q, QuerySet

from saga_monitor.domain.retry_policy import SendOutcome, SkipReason
from saga_monitor.domain.times import Micros
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage

BATCH_SIZE = 2000
"""The most items that are counted at once. It keeps the transaction short, since that holds the bulk's lock."""

SEND_COLUMNS = {
    "message_state": F("send__state"),
    "requested_at": F("send__requested_at"),
    "sent_at": F("send__finished_at"),
}
"""What is read with each item that has been queued. Whole messages would bring their content along."""

AnnotatedItem = Any
"""A `BulkItem` with the `SEND_COLUMNS`, and with those of its kind."""


class Queued(NamedTuple):
    """An item's message and its audit entry, neither of them saved yet."""

    message: OutboxMessage
    timeout: Micros
    expects_answer: bool


class Settled(NamedTuple):
    """An item that is no longer waited for, with what came of it."""

    item: AnnotatedItem
    outcome: SendOutcome
    changed_at: Micros
    """When its letter or its saga last changed, which for a recovery is the time of the answer."""
    was_resolved_unanswered: bool
    skip_reason: SkipReason
    """Why its message was called off, if it was."""


class ItemKind(Protocol):
    """Queues the items of one kind of bulk action, and reads what came of them."""

    saga_type: F
    step: F
    """The columns that name the step for which an item's message was sent."""

    def queue(
        self, uow: UnitOfWork, bulk: BulkRetry, actor: Actor, items: Sequence[BulkItem]
    ) -> Iterator[tuple[BulkItem, Queued | SkipReason]]:
        """Lock what the items stand for, and ask the retry policy about each. One that is left out goes on waiting."""

    def settled(
        self, definitions: ActiveDefinitions, in_flight: QuerySet[BulkItem], watermarks: Watermarks, now: Micros
    ) -> list[Settled]:
        """Pick the items in flight whose outcome is known."""

    def may_have_late_outcome(self) -> Q:
        """Select the unconfirmed items that are worth another look."""

    def late_outcomes(self, definitions: ActiveDefinitions, items: QuerySet[BulkItem]) -> list[Settled]:
        """Pick those of them that have since been answered, or been dead-lettered."""


def has_time_left(now: Micros) -> Q:
    """Select the sent items whose timeout has not passed.

    It runs from when the service read the record. Until then the service is only behind, and not silent.
    """
    return Q(read_at__isnull=True) | Q(read_at__gt=now - F("timeout"))


def is_read_past_timeout(item: BulkItem, watermarks: Watermarks, watermark: Micros) -> bool:
    """Whether the topics are read far enough to call an item silent. An answer or a dead letter may be unread."""
    return item.read_at is not None and watermark >= watermarks.outages.end_of_wait(item.read_at, item.timeout)
