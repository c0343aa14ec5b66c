"""Counts what came of a bulk retry's letters. Only a step's own answer counts as a recovery."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from django.db.models import Exists, F, OuterRef, Q

from saga_monitor.domain.bulk_rules import with_outcome
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.times import Micros
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import sql
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage
from saga_monitor.store.models.bulk_retries import AWAITING
from saga_monitor.store.models.outbox import CANCELLED, FAILED, SENT, UNDER_WAY

_AT_ONCE = 2000
_BACK = ("open", "poisoned")
_FACTS = {
    "status": F("letter__status"),
    "changed_at": F("letter__changed_at"),
    "saga_type": F("letter__saga_type"),
    "source_topic": F("letter__source_topic"),
    "send_state": F("send__state"),
    "requested_at": F("send__requested_at"),
    "sent_at": F("send__finished_at"),
}


def count_outcomes(bulk: BulkRetry, watermarks: Watermarks, now: Micros) -> None:
    """The bulk is locked, and the caller saves it."""
    if not bulk.awaiting:
        return
    awaiting = bulk.items.filter(state=AWAITING)
    still_quiet = Q(letter__status="unconfirmed", send__state=SENT, send__finished_at__gt=now - F("quiet_for"))
    ended = awaiting.exclude(Q(send__state__in=UNDER_WAY) | Q(letter__status="retrying") | still_quiet)
    items = [
        item for item in ended.annotate(**_FACTS).order_by("id")[:_AT_ONCE] if _settle(bulk, item, watermarks, now)
    ]
    save_items(items)
    outcomes = Counter(item.state for item in items)
    bulk.awaiting -= len(items)
    bulk.recovered += outcomes["recovered"]
    bulk.failed_again += outcomes["failed_again"]
    bulk.unconfirmed += outcomes["unconfirmed"]
    count_skips(bulk, Counter(item.skip_reason for item in items if item.skip_reason))
    if bulk.awaiting and not awaiting.exists():
        # Retention removed them before they were counted.
        bulk.unconfirmed, bulk.awaiting = bulk.unconfirmed + bulk.awaiting, 0


def count_late_answers() -> None:
    """A letter that was counted as unconfirmed may still recover, or come back dead."""
    later_retry = OutboxMessage.objects.filter(letter_id=OuterRef("letter_id"), id__gt=OuterRef("send_id"))
    late = BulkItem.objects.filter(~Exists(later_retry), state="unconfirmed", letter__status__in=("recovered", *_BACK))
    unsure = BulkRetry.objects.filter(unconfirmed__gt=0)
    for bulk_id in set(late.filter(bulk__in=unsure).values_list("bulk_id", flat=True)):
        with unit_of_work() as uow:
            bulk, own = BulkRetry.objects.select_for_update().get(pk=bulk_id), late.filter(bulk_id=bulk_id)
            recovered = own.filter(letter__status="recovered").update(state="recovered")
            failed = own.filter(letter__status__in=_BACK).update(state="failed_again")
            bulk.recovered, bulk.failed_again = bulk.recovered + recovered, bulk.failed_again + failed
            bulk.unconfirmed -= recovered + failed
            bulk.save()
            uow.subjects.add("bulks")


def count_skips(bulk: BulkRetry, reasons: Counter[str]) -> None:
    bulk.skipped_because = dict(Counter(bulk.skipped_because) + reasons)


def save_items(items: Iterable[BulkItem]) -> None:
    columns = ("id", "state", "skip_reason", "send_id", "quiet_for")
    sql.update(BulkItem, columns, [[getattr(item, column) for column in columns] for item in items])


def _settle(bulk: BulkRetry, item: Any, watermarks: Watermarks, now: Micros) -> bool:
    """`item` carries the `_FACTS`. False while the dead-letter topic is not read to the end of its quiet time."""
    if item.send_state in (FAILED, CANCELLED):
        why = "closed" if item.status in CLOSED_STATUSES else "unsafe"
        item.state, item.skip_reason = "skipped", "refused" if item.send_state == FAILED else why
        return True
    stayed_away = item.status == "unconfirmed" and item.send_state == SENT and item.quiet_for > 0
    if stayed_away and watermarks.of_letter(item.saga_type, item.source_topic) < item.sent_at + item.quiet_for:
        return False
    item.state = (
        "recovered" if item.status == "recovered" else "failed_again" if item.status in _BACK else "unconfirmed"
    )
    if item.status == "resolved" or item.requested_at < bulk.began_at:
        return True
    passed = stayed_away or item.state == "recovered"
    if not bulk.canaries_left:
        bulk.recent = with_outcome(bulk.recent, failed=not passed)
    elif passed:
        bulk.canaries_left -= 1
        bulk.slowest_canary = max(bulk.slowest_canary, item.changed_at - item.sent_at)
    else:
        bulk.canary_failed_at = bulk.canary_failed_at or now
    return True
