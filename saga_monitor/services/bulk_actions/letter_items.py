"""The items of a bulk retry, each a dead letter. What came of one is read from its letter's status."""

from collections.abc import Iterator, Sequence

from django.db.models import Exists, F, OuterRef, Q, QuerySet

from saga_monitor.domain import retry_policy
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_policy import SkipReason, latest_retry_outcome
from saga_monitor.domain.states import LetterStatus, OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.services import audit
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
from saga_monitor.services.dead_letters.preview import watch_time
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.enqueue import new_retry
from saga_monitor.services.outbox.retry_content import first_loadable, retry_records
from saga_monitor.services.outbox.send_facts import RetryFactsReader
from saga_monitor.services.unit_of_work.letter_locks import lock_letters
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage
from saga_monitor.store.models.outbox import NEVER_SENT, UNDER_WAY

_COLUMNS = SEND_COLUMNS | {
    "letter_status": F("letter__status"),
    "letter_changed_at": F("letter__changed_at"),
    "letter_answer": F("letter__answer"),
    "saga_type": F("letter__saga_type"),
    "source_topic": F("letter__source_topic"),
}


class LetterItems:
    """The `ItemKind` of a bulk retry."""

    saga_type = F("letter__saga_type")
    step = F("letter__step")

    def queue(
        self, uow: UnitOfWork, bulk: BulkRetry, actor: Actor, items: Sequence[BulkItem]
    ) -> Iterator[tuple[BulkItem, Queued | SkipReason]]:
        letter_ids = first_loadable([item.letter_id or 0 for item in items])
        letters = lock_letters(uow, letter_ids)
        reader = RetryFactsReader(uow.definitions, letters.values())
        records = retry_records(uow.definitions, [loaded.letter for loaded in letters.values()])
        for item in items[: len(letter_ids)]:
            loaded = letters.get(item.letter_id or 0)
            if loaded is None:
                yield item, SkipReason.CLOSED
                continue
            letter = loaded.letter
            facts = reader.of_request(loaded, has_record=letter.pk in records, bulk_id=bulk.pk)
            if reason := retry_policy.assess(facts).skip_reason:
                yield item, reason
                continue
            record = records[letter.pk]
            entry = audit.entry(actor, "retry", letter, bulk.reason, topic=record.topic, bulk=bulk.pk)
            message = new_retry(uow, letter, record, entry)
            yield item, Queued(message, watch_time(uow.definitions, letter, facts), facts.expects_answer)

    def settled(
        self, definitions: ActiveDefinitions, in_flight: QuerySet[BulkItem], watermarks: Watermarks, now: Micros
    ) -> list[Settled]:
        is_undecided = (
            Q(send__state__in=UNDER_WAY)
            | Q(letter__status=LetterStatus.RETRYING)
            | Q(letter__status=LetterStatus.UNCONFIRMED, send__state=OutboxState.SENT) & has_time_left(now)
        )
        candidates = in_flight.exclude(is_undecided).annotate(**_COLUMNS).order_by("id")[:BATCH_SIZE]
        return [_settled(item) for item in candidates if _is_read_to_its_end(item, watermarks)]

    def may_have_late_outcome(self) -> Q:
        later_retry = OutboxMessage.objects.filter(letter_id=OuterRef("letter_id"), id__gt=OuterRef("send_id"))
        is_answered = Q(letter__traffic=LetterStatus.RECOVERED)
        is_back = Q(letter__status__in=(LetterStatus.OPEN, LetterStatus.POISONED))
        return Q(is_answered | is_back, ~Exists(later_retry.exclude(state__in=NEVER_SENT)))

    def late_outcomes(self, definitions: ActiveDefinitions, items: QuerySet[BulkItem]) -> list[Settled]:
        return [_settled(item) for item in items.annotate(**_COLUMNS)[:BATCH_SIZE]]


def _is_read_to_its_end(item: AnnotatedItem, watermarks: Watermarks) -> bool:
    if item.letter_status != LetterStatus.UNCONFIRMED or item.read_at is None:
        return True
    return is_read_past_timeout(item, watermarks, watermarks.of_letter(item.saga_type, item.source_topic))


def _settled(item: AnnotatedItem) -> Settled:
    status = LetterStatus(item.letter_status)
    return Settled(
        item,
        latest_retry_outcome(OutboxState(item.message_state), status, item.letter_answer),
        changed_at=item.letter_changed_at,
        was_resolved_unanswered=status == LetterStatus.RESOLVED and not item.letter_answer,
        skip_reason=SkipReason.CLOSED if status in CLOSED_STATUSES else SkipReason.UNSAFE,
    )
