"""Counts what came of a bulk action's items. Only the step's own success counts as a recovery."""

from collections import Counter
from collections.abc import Iterable

from django.db.models import F, Q

from saga_monitor.domain.bulk_rules import BulkKind, with_outcome
from saga_monitor.domain.consumer_groups import Consumption, Position
from saga_monitor.domain.retry_policy import SendOutcome, SkipReason
from saga_monitor.domain.states import BulkItemState, OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.live.changes import Subject
from saga_monitor.services.bulk_actions.items import BATCH_SIZE, SEND_COLUMNS, AnnotatedItem, ItemKind, Settled
from saga_monitor.services.bulk_actions.letter_items import LetterItems
from saga_monitor.services.bulk_actions.resend_items import ResendItems
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.record_copies import status_of_copy
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import bulk_item_rows
from saga_monitor.store.models import BulkItem, BulkRetry

ITEM_KINDS: dict[str, ItemKind] = {BulkKind.RETRY: LetterItems(), BulkKind.RESEND: ResendItems()}

_POSITION_COLUMNS = {
    "topic": F("send__topic"),
    "partition": F("send__sent_partition"),
    "offset": F("send__sent_offset"),
}


def note_reading(definitions: ActiveDefinitions, bulk: BulkRetry, now: Micros) -> Counter[str]:
    """Note which of the locked bulk's sent records have been read, and count the others by consumer group."""
    unread: Counter[str] = Counter()
    if not bulk.awaiting:
        return unread
    positions = ConsumerPositions()
    kind = ITEM_KINDS[bulk.kind]
    # Where the monitor could not tell at first, it looks once more before the record counts as unanswered.
    was_assumed_read = Q(read_at=F("send__finished_at"), read_at__lte=now - F("timeout"))
    in_kafka = bulk.items.filter(state=BulkItemState.IN_FLIGHT, send__state=OutboxState.SENT)
    sent = in_kafka.filter(Q(read_at__isnull=True) | was_assumed_read)
    sent = sent.annotate(**SEND_COLUMNS, **_POSITION_COLUMNS, saga_type=kind.saga_type, sent_for=kind.step)
    changed = []
    items: Iterable[AnnotatedItem] = sent.order_by("id")[:BATCH_SIZE]
    for item in items:
        position = Position(item.topic, item.partition, item.offset)
        status = status_of_copy(positions, definitions.known.get(item.saga_type), item.sent_for, position)
        if status.consumption == Consumption.UNREAD:
            unread[status.group or ""] += 1
            read_at = None
        else:
            read_at = now if status.consumption == Consumption.READ else item.sent_at
        if read_at != item.read_at:
            item.read_at = read_at
            changed.append(item)
    bulk_item_rows.save(changed)
    return unread


def count_outcomes(definitions: ActiveDefinitions, bulk: BulkRetry, watermarks: Watermarks, now: Micros) -> None:
    """Count the locked bulk's items whose outcome is now known. The caller saves the bulk."""
    if not bulk.awaiting:
        return
    in_flight = bulk.items.filter(state=BulkItemState.IN_FLIGHT)
    settled = ITEM_KINDS[bulk.kind].settled(definitions, in_flight, watermarks, now)
    for result in settled:
        bulk.awaiting -= 1
        _count(bulk, result)
        if result.outcome != SendOutcome.NOT_SENT:
            _feed_halt_rules(bulk, result, now)
    bulk_item_rows.save(result.item for result in settled)
    if bulk.awaiting and not in_flight.exists():
        # Retention removed their letters before they were counted.
        bulk.unconfirmed += bulk.awaiting
        bulk.awaiting = 0


def count_late_answers() -> None:
    """Count again the unconfirmed items that have since been answered, or been dead-lettered."""
    for name, kind in ITEM_KINDS.items():
        late_items = BulkItem.objects.filter(kind.may_have_late_outcome(), state=BulkItemState.UNCONFIRMED)
        with_unconfirmed = BulkRetry.objects.filter(kind=name, unconfirmed__gt=0)
        for bulk_id in set(late_items.filter(bulk__in=with_unconfirmed).values_list("bulk_id", flat=True)):
            with unit_of_work() as uow:
                bulk = BulkRetry.objects.select_for_update().get(pk=bulk_id)
                results = kind.late_outcomes(uow.definitions, late_items.filter(bulk_id=bulk_id))
                for result in results:
                    bulk.unconfirmed -= 1
                    _count(bulk, result)
                    uow.subjects.add(Subject.BULKS)
                bulk_item_rows.save(result.item for result in results)
                bulk.save()


def _count(bulk: BulkRetry, result: Settled) -> None:
    """Give the item its final state, and add it to the bulk's count of that state."""
    item, outcome = result.item, result.outcome
    if outcome == SendOutcome.NOT_SENT:
        bulk.skip(item, SkipReason.REFUSED if item.message_state == OutboxState.FAILED else result.skip_reason)
    elif outcome == SendOutcome.RECOVERED:
        item.state = BulkItemState.RECOVERED
        bulk.recovered += 1
    elif outcome == SendOutcome.STEP_FAILED:
        item.state = BulkItemState.STEP_FAILED
        bulk.step_failed += 1
    elif outcome == SendOutcome.FAILED_AGAIN:
        item.state = BulkItemState.FAILED_AGAIN
        bulk.failed_again += 1
    else:
        item.state = BulkItemState.UNCONFIRMED
        bulk.unconfirmed += 1


def _stayed_away(result: Settled) -> bool:
    """Whether a record that has no answer to wait for was sent, and has not been dead-lettered."""
    was_sent = result.item.message_state == OutboxState.SENT
    return bool(result.item.quiet_for > 0 and was_sent and result.outcome == SendOutcome.UNCONFIRMED)


def _feed_halt_rules(bulk: BulkRetry, result: Settled, now: Micros) -> None:
    """Let the outcome count for or against going on: as a canary, or as one of the latest outcomes."""
    item, outcome = result.item, result.outcome
    was_sent_before_the_canary = item.requested_at < bulk.began_at
    if result.was_resolved_unanswered or was_sent_before_the_canary:
        return
    passed = outcome == SendOutcome.RECOVERED or _stayed_away(result)
    if bulk.canaries_left and passed:
        bulk.canaries_left -= 1
        # The time that it waited for a consumer that was behind says nothing about how fast the step answers.
        bulk.slowest_canary = max(bulk.slowest_canary, min(result.changed_at - item.sent_at, item.timeout))
        return
    bulk.recent = with_outcome(bulk.recent, failed=not passed, step_failed=outcome == SendOutcome.STEP_FAILED)
    if bulk.canaries_left and bulk.canary_failed_at is None:
        bulk.canary_failed_at = now
