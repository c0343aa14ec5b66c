"""Counts what came of a bulk retry's letters. Only the step's own answer counts as a recovery."""

from typing import Any

from django.db.models import Exists, F, OuterRef, Q

from saga_monitor.domain.bulk_rules import with_outcome
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_policy import SendOutcome, SkipReason, latest_retry_outcome
from saga_monitor.domain.states import BulkItemState, LetterStatus, OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import bulk_item_rows
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage
from saga_monitor.store.models.outbox import UNDER_WAY

# Keeps the transaction short, since it holds the bulk retry's lock.
_BATCH_SIZE = 2000

# What is read with each item. Whole letters and messages would bring their content along.
_ANNOTATIONS = {
    "letter_status": F("letter__status"),
    "letter_changed_at": F("letter__changed_at"),
    "saga_type": F("letter__saga_type"),
    "source_topic": F("letter__source_topic"),
    "message_state": F("send__state"),
    "requested_at": F("send__requested_at"),
    "sent_at": F("send__finished_at"),
}
AnnotatedItem = Any
"""A `BulkItem` with the `_ANNOTATIONS`."""


def count_outcomes(bulk: BulkRetry, watermarks: Watermarks, now: Micros) -> None:
    """Count the locked bulk retry's items whose outcome is now known. The caller saves the bulk retry."""
    if not bulk.awaiting:
        return
    in_flight = bulk.items.filter(state=BulkItemState.IN_FLIGHT)
    is_undecided = (
        Q(send__state__in=UNDER_WAY)
        | Q(letter__status=LetterStatus.RETRYING)
        | Q(
            letter__status=LetterStatus.UNCONFIRMED,
            send__state=OutboxState.SENT,
            send__finished_at__gt=now - F("quiet_for"),
        )
    )
    candidates = in_flight.exclude(is_undecided).annotate(**_ANNOTATIONS).order_by("id")[:_BATCH_SIZE]
    decided = [item for item in candidates if _is_read_to_its_end(item, watermarks)]
    for item in decided:
        bulk.awaiting -= 1
        outcome = _outcome_of(item)
        _count(bulk, item, outcome)
        if outcome != SendOutcome.NOT_SENT:
            _feed_halt_rules(bulk, item, outcome, now)
    bulk_item_rows.save(decided)
    if bulk.awaiting and not in_flight.exists():
        # Retention removed their letters before they were counted.
        bulk.unconfirmed += bulk.awaiting
        bulk.awaiting = 0


def count_late_answers() -> None:
    """Count again the unconfirmed items whose letter has since recovered, or been dead-lettered again."""
    later_retry = OutboxMessage.objects.filter(letter_id=OuterRef("letter_id"), id__gt=OuterRef("send_id"))
    late_items = BulkItem.objects.filter(
        ~Exists(later_retry),
        state=BulkItemState.UNCONFIRMED,
        letter__status__in=(LetterStatus.RECOVERED, LetterStatus.OPEN, LetterStatus.POISONED),
    )
    with_unconfirmed = BulkRetry.objects.filter(unconfirmed__gt=0)
    for bulk_id in set(late_items.filter(bulk__in=with_unconfirmed).values_list("bulk_id", flat=True)):
        with unit_of_work() as uow:
            bulk = BulkRetry.objects.select_for_update().get(pk=bulk_id)
            items = list(late_items.filter(bulk_id=bulk_id).annotate(**_ANNOTATIONS)[:_BATCH_SIZE])
            for item in items:
                bulk.unconfirmed -= 1
                _count(bulk, item, _outcome_of(item))
            bulk_item_rows.save(items)
            bulk.save()
            uow.subjects.add("bulks")


def _outcome_of(item: AnnotatedItem) -> SendOutcome:
    return latest_retry_outcome(OutboxState(item.message_state), LetterStatus(item.letter_status))


def _stayed_away(item: AnnotatedItem) -> bool:
    """Whether a retry that has no answer to wait for was sent, and has not been dead-lettered again."""
    was_sent = item.message_state == OutboxState.SENT
    return bool(item.quiet_for > 0 and was_sent and item.letter_status == LetterStatus.UNCONFIRMED)


def _is_read_to_its_end(item: AnnotatedItem, watermarks: Watermarks) -> bool:
    """Whether the topics are read far enough to count the item. A new dead letter of it may still be unread."""
    if not _stayed_away(item):
        return True
    return bool(watermarks.of_letter(item.saga_type, item.source_topic) >= item.sent_at + item.quiet_for)


def _count(bulk: BulkRetry, item: AnnotatedItem, outcome: SendOutcome) -> None:
    """Give the item its final state, and add it to the bulk retry's count of that state."""
    if outcome == SendOutcome.NOT_SENT:
        bulk.skip(item, _why_not_sent(item))
    elif outcome == SendOutcome.RECOVERED:
        item.state = BulkItemState.RECOVERED
        bulk.recovered += 1
    elif outcome == SendOutcome.FAILED_AGAIN:
        item.state = BulkItemState.FAILED_AGAIN
        bulk.failed_again += 1
    else:
        item.state = BulkItemState.UNCONFIRMED
        bulk.unconfirmed += 1


def _why_not_sent(item: AnnotatedItem) -> SkipReason:
    if item.message_state == OutboxState.FAILED:
        return SkipReason.REFUSED
    return SkipReason.CLOSED if item.letter_status in CLOSED_STATUSES else SkipReason.UNSAFE


def _feed_halt_rules(bulk: BulkRetry, item: AnnotatedItem, outcome: SendOutcome, now: Micros) -> None:
    """Let the outcome count for or against going on: as a canary, or as one of the latest outcomes."""
    was_sent_before_the_canary = item.requested_at < bulk.began_at
    if item.letter_status == LetterStatus.RESOLVED or was_sent_before_the_canary:
        return
    passed = outcome == SendOutcome.RECOVERED or _stayed_away(item)
    if not bulk.canaries_left:
        bulk.recent = with_outcome(bulk.recent, failed=not passed)
    elif passed:
        bulk.canaries_left -= 1
        bulk.slowest_canary = max(bulk.slowest_canary, item.letter_changed_at - item.sent_at)
    elif bulk.canary_failed_at is None:
        bulk.canary_failed_at = now
