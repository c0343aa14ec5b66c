"""The items of a bulk re-send, each a stored record that a stuck saga waits on.

An item follows its record when a rebuild gives that to another saga, and its message once it has one. What came of it
is read from its saga's signals.
"""

from collections.abc import Iterator, Sequence

from django.db.models import F, Q, QuerySet

from saga_monitor.domain import retry_policy
from saga_monitor.domain.retry_policy import SendOutcome, SkipReason
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.items import (
    BATCH_SIZE,
    SEND_COLUMNS,
    AnnotatedItem,
    Queued,
    Settled,
    has_time_left,
    is_read_past_timeout,
)
from saga_monitor.services.dead_letters.resend import resend_entry
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks, types_being_rebuilt
from saga_monitor.services.outbox.enqueue import new_resend
from saga_monitor.services.outbox.outcomes import resend_results
from saga_monitor.services.outbox.resend_facts import ResendFactsReader, Wait
from saga_monitor.services.unit_of_work.letter_locks import lock_letters, read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import bulk_item_rows
from saga_monitor.store.models import BulkItem, BulkRetry, StoredRecord
from saga_monitor.store.models.outbox import UNDER_WAY

# One transaction holds the records that it queues in memory.
_MAX_BYTES_QUEUED_AT_ONCE = 8_000_000
_COLUMNS = SEND_COLUMNS | {"present_saga_id": F("send__saga_id"), "cancelled_as": F("send__skip_reason")}
_WITHOUT_NEWS = (SendOutcome.RETRYING, SendOutcome.UNCONFIRMED)


class ResendItems:
    """The `ItemKind` of a bulk re-send."""

    saga_type = F("send__saga__type")
    step = F("send__step")

    def queue(
        self, uow: UnitOfWork, bulk: BulkRetry, actor: Actor, items: Sequence[BulkItem]
    ) -> Iterator[tuple[BulkItem, Queued | SkipReason]]:
        records = StoredRecord.objects.filter(id__in=[item.record_id for item in items], saga__isnull=False)
        owners = dict(records.values_list("id", "saga_id"))
        lock_letters(uow, [], other_sagas=set(owners.values()))
        reader = ResendFactsReader(uow.definitions, uow.sagas.values())
        being_rebuilt = types_being_rebuilt()
        queued_bytes = 0
        for item in items:
            saga = uow.sagas.get(owners.get(item.record_id or 0, 0))
            if saga is None:
                yield item, SkipReason.MOVED_ON
                continue
            if saga.row.type in being_rebuilt:
                bulk.note = f"It is waiting until the sagas of {saga.row.type} have been rebuilt."
                continue
            item.saga_id = saga.row.id
            wait = _wait_of(uow.definitions, saga, item)
            facts, awaited = reader.of_bulk_item(saga, wait, bulk.pk)
            reason = retry_policy.assess(facts).skip_reason
            if reason or facts.step is None or awaited is None or awaited.row_id != item.record_id:
                yield item, reason or SkipReason.MOVED_ON
                continue
            entry = resend_entry(actor, saga, wait, awaited, bulk.reason, bulk=bulk.pk)
            message = new_resend(uow, saga, wait, awaited, entry)
            reader.note_queued(saga, message)
            yield item, Queued(message, facts.step.timeout, facts.expects_answer)
            queued_bytes += len(awaited.record.value or b"")
            if queued_bytes > _MAX_BYTES_QUEUED_AT_ONCE:
                return

    def settled(
        self, definitions: ActiveDefinitions, in_flight: QuerySet[BulkItem], watermarks: Watermarks, now: Micros
    ) -> list[Settled]:
        is_quiet = Q(send__state=OutboxState.SENT, send__saga__version=F("saga_version")) & has_time_left(now)
        candidates = in_flight.exclude(send__state__in=UNDER_WAY).exclude(id__in=in_flight.filter(is_quiet))
        return [
            result
            for result, saga in _look_at(definitions, candidates)
            if not _may_yet_be_answered(definitions, result, saga, watermarks)
        ]

    def may_have_late_outcome(self) -> Q:
        # After a merge the saga is another, whose version may be lower. A saga that is gone has none.
        return Q(send__saga__version__gt=F("saga_version")) | Q(send__saga__version__lt=F("saga_version"))

    def late_outcomes(self, definitions: ActiveDefinitions, items: QuerySet[BulkItem]) -> list[Settled]:
        return [result for result, _ in _look_at(definitions, items) if result.outcome not in _WITHOUT_NEWS]


def _wait_of(definitions: ActiveDefinitions, saga: LoadedSaga, item: BulkItem) -> Wait:
    """Give the answer that an item is for. Its step may have been renamed since it was planned."""
    step = item.step
    if step not in saga.definition.steps:
        step = definitions.step_renames(saga.row.type).get(step, step)
    return Wait(step, item.item, item.undoing)


def _look_at(definitions: ActiveDefinitions, items: QuerySet[BulkItem]) -> list[tuple[Settled, LoadedSaga | None]]:
    """Say what has come of these items so far, and note by which version of their sagas."""
    batch: list[AnnotatedItem] = list(items.annotate(**_COLUMNS).order_by("id")[:BATCH_SIZE])
    if not batch:
        return []
    sagas = read_sagas_unlocked(definitions, {item.present_saga_id for item in batch})
    results = {result.message.pk: result for result in resend_results(definitions, sagas.values())}
    looks = []
    for item in batch:
        saga = sagas.get(item.present_saga_id)
        result = results.get(item.send_id)
        item.saga_id = item.present_saga_id
        item.saga_version = saga.row.version if saga else 0
        outcome = result.outcome if result else _outcome_without_saga(item)
        settled = Settled(
            item,
            outcome,
            changed_at=saga.row.moved_at if saga else 0,
            was_resolved_unanswered=bool(saga and saga.row.resolved_at and outcome in _WITHOUT_NEWS),
            skip_reason=SkipReason(item.cancelled_as or SkipReason.MOVED_ON),
        )
        looks.append((settled, saga))
    bulk_item_rows.save(batch)
    return looks


def _outcome_without_saga(item: AnnotatedItem) -> SendOutcome:
    return retry_policy.outcome_of(OutboxState(item.message_state), dead_lettered=False, answered=False, in_time=False)


def _may_yet_be_answered(
    definitions: ActiveDefinitions, result: Settled, saga: LoadedSaga | None, watermarks: Watermarks
) -> bool:
    """Whether Kafka has the item's record, and its timeout is still running. A retired type is no longer read."""
    if result.outcome not in _WITHOUT_NEWS or result.was_resolved_unanswered:
        return False
    if result.item.message_state != OutboxState.SENT or saga is None or saga.row.type not in definitions.followed:
        return False
    return not is_read_past_timeout(result.item, watermarks, watermarks.of_type(saga.row.type))
