"""Runs bulk retries and re-sends: counts their outcomes, halts those that fail, and queues the others' next items.

Each queued message gets a *slot*, the time at which the bulk's rate lets it go. All state is in the store, so a
bulk survives a restart, and any number of workers may call `advance_bulks`.
"""

from collections import Counter
from collections.abc import Sequence

from django.db.models import F, Q, QuerySet
from django.db.models.functions import Least

from saga_monitor.domain.bulk_rules import (
    BulkKind,
    count_failures,
    count_step_failures,
    most_unanswered,
    too_many_failed,
    too_many_steps_failed,
)
from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.roles import ActorKind, Role
from saga_monitor.domain.states import BulkItemState, BulkStatus, OutboxState
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros
from saga_monitor.live.changes import Subject
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.outcomes import ITEM_KINDS, count_outcomes, note_reading
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.delivery import LockedMessage
from saga_monitor.services.outbox.dispatch import SLOT_LIFE
from saga_monitor.services.unit_of_work.letter_locks import lock_messages
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import bulk_item_rows, outbox_rows
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage
from saga_monitor.store.models.bulk_retries import HOLDING

MONITOR = Actor("saga-monitor", Role.OPERATOR, ActorKind.SYSTEM)

# After one canary has failed nothing more is sent, and a halt that shows all the canaries' outcomes says more.
_WAIT_FOR_OTHER_CANARIES = 5 * SECOND
# A message waits until its topics are read up to its request. Queued this early, it is ready when its slot comes.
_QUEUE_AHEAD = 2 * SECOND
_FIRST_SLOT_DELAY = 500 * MILLISECOND
# These keep a very high rate from making one transaction long, or a pause slow.
_MAX_QUEUED_AT_ONCE = 500
_MAX_QUEUED = 2000
# Most consumers commit every 5 s, and the monitor reads their offsets every few seconds.
_USUAL_COMMIT_DELAY = 10 * SECOND
_HOLDING_BACK = "It is holding back until more of the {}s that it has sent are answered."


def advance_bulks(definitions: ActiveDefinitions) -> bool:
    """Move on every bulk action that is running or still waits for outcomes, and say whether one has more to queue."""
    has_more = False
    active = BulkRetry.objects.filter(Q(status=BulkStatus.RUNNING) | Q(awaiting__gt=0))
    for bulk_id in list(active.values_list("id", flat=True)):
        watermarks = Watermarks(definitions)
        with unit_of_work() as uow:
            bulk = BulkRetry.objects.select_for_update(skip_locked=True).filter(pk=bulk_id).first()
            if bulk is None:
                continue
            before = _column_values(bulk)
            unread = note_reading(uow.definitions, bulk, uow.now)
            count_outcomes(uow.definitions, bulk, watermarks, uow.now)
            waiting = bulk.waiting
            _advance(uow, bulk)
            has_more |= bulk.status == BulkStatus.RUNNING and waiting - bulk.waiting >= _MAX_QUEUED_AT_ONCE
            if bulk.status == BulkStatus.RUNNING and unread and _is_waiting_for_consumer(bulk, uow.now):
                bulk.note = _describe_unread(bulk, unread)
            if _column_values(bulk) != before:
                bulk.save()
                uow.subjects.add(Subject.BULKS)
    return has_more


def stop(uow: UnitOfWork, bulk: BulkRetry, status: BulkStatus, note: str = "") -> None:
    """End a locked bulk action, and free what it has not sent for other sends."""
    bulk.status = status
    bulk.note = note
    bulk.finished_at = uow.now
    cancel_queued(uow, bulk)
    _release_items(bulk)


def cancel_queued(uow: UnitOfWork, bulk: BulkRetry) -> int:
    """Call off a locked bulk action's queued messages, and say how many. Their items wait for their turn again."""
    queued = _queued_messages(bulk).defer("key", "value", "headers")
    candidates = list(queued.all())
    if not candidates:
        return 0
    letters = lock_messages(uow, candidates)
    # A dispatcher may have claimed some before the locks were taken.
    messages = list(queued.filter(id__in=[message.pk for message in candidates]))
    for message in messages:
        loaded = letters.get(message.pk)
        cause = f"its {bulk.words.label} was {bulk.status} while it waited."
        delivery.cancelled(uow, LockedMessage(message, loaded), cause)
        if loaded:
            loaded.letter.send_problem = ""
    items = bulk.items.filter(state=BulkItemState.IN_FLIGHT, send__in=[message.pk for message in messages])
    count = items.update(state=BulkItemState.WAITING, send=None)
    bulk.awaiting -= count
    return count


def _advance(uow: UnitOfWork, bulk: BulkRetry) -> None:
    if bulk.status != BulkStatus.RUNNING:
        # Recovery may have queued again a message that was in doubt when the bulk stopped.
        if cancel_queued(uow, bulk) and bulk.status != BulkStatus.PAUSED:
            _release_items(bulk)
    elif bulk.canary_failed_at:
        has_waited = uow.now - bulk.canary_failed_at > _WAIT_FOR_OTHER_CANARIES
        if has_waited or not bulk.items.filter(state=BulkItemState.IN_FLIGHT).exists():
            _halt(uow, bulk, _describe_failed_canary(bulk))
    elif too_many_steps_failed(bulk.recent, bulk.usual_failure_share) and _has_unsent(bulk):
        failures = f"{count_step_failures(bulk.recent)} of the last {len(bulk.recent)} {bulk.words.sends}s"
        # The share is also zero where too few sagas have ended to tell.
        usual = f", far more than the usual {bulk.usual_failure_share:.0%}" if bulk.usual_failure_share else ""
        _halt(uow, bulk, f"The step answered {failures} with a failure{usual}, so the rest were not sent.")
    elif too_many_failed(bulk.recent) and _has_unsent(bulk):
        failures = f"{count_failures(bulk.recent)} of the last {len(bulk.recent)} {bulk.words.sends}s"
        _halt(uow, bulk, f"{failures} came back dead or stayed silent, so the rest were not sent.")
    elif bulk.items.filter(state__in=HOLDING).exists():
        _schedule(uow, bulk)
    else:
        # Any letters that are not counted yet were closed, and then removed by retention.
        bulk.count_skipped(SkipReason.CLOSED, bulk.waiting)
        stop(uow, bulk, BulkStatus.DONE)


def _has_unsent(bulk: BulkRetry) -> bool:
    return bool(bulk.waiting) or _queued_messages(bulk).exists()


def _describe_failed_canary(bulk: BulkRetry) -> str:
    if count_step_failures(bulk.recent):
        return "The step answered a canary with a failure, so the rest were not sent."
    return "A canary came back dead or stayed silent, so the rest were not sent."


def _is_waiting_for_consumer(bulk: BulkRetry, now: Micros) -> bool:
    """Whether a sent record has been unread for longer than commits usually trail behind the work."""
    unread = bulk.items.filter(state=BulkItemState.IN_FLIGHT, read_at__isnull=True)
    return unread.filter(send__finished_at__lt=now - Least(F("timeout"), _USUAL_COMMIT_DELAY)).exists()


def _describe_unread(bulk: BulkRetry, unread: Counter[str]) -> str:
    group, count = unread.most_common(1)[0]
    sends = "retries" if bulk.kind == BulkKind.RETRY else "re-sends"
    return f"It is waiting for the consumer group {group}, which has not yet read {count:,} of its {sends}."


def _halt(uow: UnitOfWork, bulk: BulkRetry, cause: str) -> None:
    stop(uow, bulk, BulkStatus.HALTED, cause)
    audit.record(MONITOR, "bulk_halt", f"{bulk.words.collection}/{bulk.pk}", cause)


def _release_items(bulk: BulkRetry) -> None:
    bulk.items.filter(state=BulkItemState.WAITING).update(state=BulkItemState.RELEASED)


def _schedule(uow: UnitOfWork, bulk: BulkRetry) -> None:
    """Hand out the coming slots: first to queued messages that missed theirs, then to the next items."""
    if bulk.next_slot_at < uow.now:
        bulk.next_slot_at = uow.now + _FIRST_SLOT_DELAY
    queued = _queued_messages(bulk)
    missed = queued.filter(slot_at__lt=uow.now - SLOT_LIFE).order_by("id").values_list("id", flat=True)
    new_slots = {message_id: _take_slot(bulk) for message_id in missed[: _free_slots(bulk, uow.now)]}

    room = _room_in_flight(bulk)
    is_holding_back = room <= 0 and bulk.waiting and not bulk.canaries_left
    bulk.note = _HOLDING_BACK.format(bulk.words.sends) if is_holding_back else ""
    count = min(room, _free_slots(bulk, uow.now), _MAX_QUEUED - queued.count())
    if count > 0:
        items = list(bulk.items.filter(state=BulkItemState.WAITING).order_by("id")[:count])
        if items:
            _queue_items(uow, bulk, items)

    # Messages are locked after letters, so this comes last and waits for no lock.
    lockable = queued.select_for_update(skip_locked=True).filter(id__in=new_slots).values_list("id", flat=True)
    outbox_rows.save_slots({message_id: new_slots[message_id] for message_id in lockable})


def _room_in_flight(bulk: BulkRetry) -> int:
    """Say how many more items may be unanswered. One whose destination has a problem holds up no others."""
    in_flight = bulk.items.filter(state=BulkItemState.IN_FLIGHT, send__problem="")
    if bulk.canaries_left:
        return bulk.canaries_left - in_flight.filter(send__requested_at__gte=bulk.began_at).count()
    queued_ahead = round(bulk.rate * _QUEUE_AHEAD / SECOND)
    limit = most_unanswered(bulk.rate, bulk.slowest_canary) + queued_ahead
    if bulk.awaiting < limit // 2:
        # Far from the limit, the stored count is close enough and saves a query.
        return limit - bulk.awaiting
    # A record with no answer to wait for makes room as soon as it has been read.
    return limit - in_flight.filter(Q(quiet_for=0) | Q(read_at__isnull=True)).count()


def _free_slots(bulk: BulkRetry, now: Micros) -> int:
    """Count the slots that are not handed out yet, among those that are near enough to queue for."""
    free_time = now + _QUEUE_AHEAD - bulk.next_slot_at
    if free_time < 0:
        return 0
    return min(int(free_time * bulk.rate / SECOND) + 1, _MAX_QUEUED_AT_ONCE)


def _take_slot(bulk: BulkRetry) -> Micros:
    slot = bulk.next_slot_at
    bulk.next_slot_at += round(SECOND / bulk.rate)
    return slot


def _queue_items(uow: UnitOfWork, bulk: BulkRetry, items: Sequence[BulkItem]) -> None:
    """Ask the retry policy about each item, and either queue its message or skip it."""
    actor = Actor(bulk.actor, Role.OPERATOR, ActorKind(bulk.actor_kind) if bulk.actor_kind else None)
    messages = {}
    for item, queued in ITEM_KINDS[bulk.kind].queue(uow, bulk, actor, items):
        if isinstance(queued, SkipReason):
            bulk.skip(item, queued)
            continue
        message = messages[item] = queued.message
        message.bulk = bulk
        message.slot_at = _take_slot(bulk)
        item.state = BulkItemState.IN_FLIGHT
        item.timeout = queued.timeout
        item.quiet_for = 0 if queued.expects_answer else queued.timeout

    audit.save_all([message.action for message in messages.values()])
    OutboxMessage.objects.bulk_create(messages.values())
    for item, message in messages.items():
        item.send = message
    bulk_item_rows.save(items)
    bulk.awaiting += len(messages)


def _queued_messages(bulk: BulkRetry) -> QuerySet[OutboxMessage]:
    return OutboxMessage.objects.filter(state=OutboxState.QUEUED, bulk=bulk)


def _column_values(bulk: BulkRetry) -> list[object]:
    return [getattr(bulk, field.attname) for field in bulk._meta.fields]
