"""Moves each bulk retry on: counts what came of its letters, halts it, or lets more go. All its state is stored."""

from collections import Counter
from collections.abc import Sequence

from django.db.models import Q, QuerySet

from saga_monitor.domain.bulk_rules import most_unanswered, too_many_failed
from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.outcomes import count_outcomes, count_skips, save_items
from saga_monitor.services.bulk_actions.plan import skip_reason
from saga_monitor.services.dead_letters.preview import expectation
from saga_monitor.services.dead_letters.retry import Activity, queue_send
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.dispatch import SLOT_LIFE
from saga_monitor.services.outbox.retry_content import retry_records
from saga_monitor.services.unit_of_work.letter_locks import lock_letters, lock_messages
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import sql
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage
from saga_monitor.store.models.bulk_retries import AWAITING, DONE, HALTED, HOLDING, LEFT, PAUSED, RUNNING, WAITING
from saga_monitor.store.models.outbox import QUEUED

MONITOR = Actor("saga-monitor", Role.OPERATOR)

# Nothing is sent meanwhile, and a halt that names all the canaries says more.
_WAIT_FOR_OTHER_CANARIES = 5 * SECOND


def advance_bulks(definitions: ActiveDefinitions) -> None:
    ids = list(BulkRetry.objects.filter(Q(status=RUNNING) | Q(awaiting__gt=0)).values_list("id", flat=True))
    for bulk_id in ids:
        watermarks = Watermarks(definitions)
        with unit_of_work() as uow:
            if bulk := BulkRetry.objects.select_for_update(skip_locked=True).filter(pk=bulk_id).first():
                before = _columns(bulk)
                count_outcomes(bulk, watermarks, uow.now)
                _advance(uow, bulk)
                if _columns(bulk) != before:
                    bulk.save()
                    uow.subjects.add("bulks")


def stop(uow: UnitOfWork, bulk: BulkRetry, status: str, note: str) -> None:
    """The letters that it has not sent are free for other retries."""
    bulk.status, bulk.note, bulk.finished_at = status, note, uow.now
    call_off(uow, bulk)
    bulk.items.filter(state=WAITING).update(state=LEFT)


def _advance(uow: UnitOfWork, bulk: BulkRetry) -> None:
    if bulk.status != RUNNING:
        # A send that was in doubt at the stop may have been queued again since.
        if call_off(uow, bulk) and bulk.status != PAUSED:
            bulk.items.filter(state=WAITING).update(state=LEFT)
    elif bulk.canary_failed_at:
        waited = uow.now - bulk.canary_failed_at
        if waited > _WAIT_FOR_OTHER_CANARIES or not bulk.items.filter(state=AWAITING).exists():
            _halt(uow, bulk, "A canary came back dead or stayed silent, so the rest were not sent.")
    elif too_many_failed(bulk.recent) and (bulk.waiting or queued_sends(bulk).exists()):
        failures = f"{bulk.recent.count('x')} of the last {len(bulk.recent)} letters"
        _halt(uow, bulk, f"{failures} came back dead or stayed silent, so the rest were not sent.")
    elif bulk.items.filter(state__in=HOLDING).exists():
        release(uow, bulk)
    else:
        # Any that are not counted yet were closed, and then removed by retention.
        count_skips(bulk, Counter(closed=bulk.waiting))
        stop(uow, bulk, DONE, "")


def _halt(uow: UnitOfWork, bulk: BulkRetry, why: str) -> None:
    stop(uow, bulk, HALTED, why)
    audit.record(MONITOR, "bulk_halt", f"bulk-retries/{bulk.pk}", why)


def _columns(bulk: BulkRetry) -> list[object]:
    return [getattr(bulk, field.attname) for field in bulk._meta.fields]


# A send waits until its topics are read up to its queueing. Queued this early, it is ready when its slot comes.
_AHEAD = 2 * SECOND
_FIRST_SLOT = 500 * MILLISECOND
_MOST_AT_ONCE, _MOST_QUEUED = 500, 2000
_HOLDING_BACK = "It is holding back until more of the letters that it has sent are answered."


def queued_sends(bulk: BulkRetry) -> QuerySet[OutboxMessage]:
    return OutboxMessage.objects.filter(state=QUEUED, bulk=bulk)


def release(uow: UnitOfWork, bulk: BulkRetry) -> None:
    if bulk.next_slot_at < uow.now:
        bulk.next_slot_at = uow.now + _FIRST_SLOT
    missed = queued_sends(bulk).filter(slot_at__lt=uow.now - SLOT_LIFE).order_by("id")
    missed_ids = list(missed.values_list("id", flat=True)[: _free_slots(uow, bulk)])
    slots = {id_: _take_slot(bulk) for id_ in missed_ids}
    room = _room(bulk)
    bulk.note = _HOLDING_BACK if room <= 0 and bulk.waiting and not bulk.canaries_left else ""
    room = min(room, _free_slots(uow, bulk), _MOST_QUEUED - queued_sends(bulk).count())
    if room > 0 and (items := list(bulk.items.filter(state=WAITING).order_by("id")[:room])):
        _queue(uow, bulk, items)
    # Last, and without waiting, since sends are locked after letters.
    free = queued_sends(bulk).select_for_update(skip_locked=True).filter(id__in=slots).values_list("id", flat=True)
    sql.update(OutboxMessage, ("id", "slot_at"), [(id_, slots[id_]) for id_ in free])


def call_off(uow: UnitOfWork, bulk: BulkRetry) -> int:
    """Take back what is queued and has not gone out. Says how many that was."""
    queued = queued_sends(bulk).defer("key", "value", "headers")
    if not (before := list(queued.all())):
        return 0
    letters, sends = lock_messages(uow, before), list(queued.filter(id__in=[send.pk for send in before]))
    for send in sends:
        letter = letters[send.pk].letter
        delivery.cancelled(uow, letter, send, f"Not sent: its bulk retry was {bulk.status} while it waited.")
        letter.send_problem = ""
    taken = bulk.items.filter(state=AWAITING, send__in=[send.pk for send in sends]).update(state=WAITING, send=None)
    bulk.awaiting -= taken
    return taken


def _room(bulk: BulkRetry) -> int:
    """How many more may be without an answer. One whose destination has a problem holds up no others."""
    awaiting = bulk.items.filter(state=AWAITING)
    if bulk.canaries_left:
        return bulk.canaries_left - awaiting.filter(send__requested_at__gte=bulk.began_at, send__problem="").count()
    most = most_unanswered(bulk.rate, bulk.slowest_canary) + round(bulk.rate * _AHEAD / SECOND)
    return most - (
        bulk.awaiting if bulk.awaiting < most // 2 else awaiting.filter(quiet_for=0, send__problem="").count()
    )


def _free_slots(uow: UnitOfWork, bulk: BulkRetry) -> int:
    ahead = uow.now + _AHEAD - bulk.next_slot_at
    return 0 if ahead < 0 else min(int(ahead * bulk.rate / SECOND) + 1, _MOST_AT_ONCE)


def _take_slot(bulk: BulkRetry) -> Micros:
    slot = bulk.next_slot_at
    bulk.next_slot_at += round(SECOND / bulk.rate)
    return slot


def _queue(uow: UnitOfWork, bulk: BulkRetry, items: Sequence[BulkItem]) -> None:
    ids, actor = [item.letter_id for item in items], Actor(bulk.actor, Role.OPERATOR)
    letters = lock_letters(uow, ids)
    activity, records = Activity(ids), retry_records(uow.definitions, [letter for letter, _ in letters.values()])
    sends = []
    for item in items:
        locked, outgoing = letters.get(item.letter_id), records.get(item.letter_id)
        why = skip_reason(uow.definitions, locked, activity, uow.letters.by_id) if locked else "closed"
        if why or not (locked and outgoing):
            item.state, item.skip_reason = "skipped", why or "nowhere"
            continue
        action = audit.entry(actor, "retry", locked.letter, bulk.reason, topic=outgoing.topic, bulk=bulk.pk)
        send = queue_send(uow, locked.letter, outgoing, action, ())
        send.bulk, send.slot_at = bulk, _take_slot(bulk)
        expects_answer, timeout = expectation(uow.definitions, locked)
        item.state, item.quiet_for = AWAITING, 0 if expects_answer else timeout
        sends.append((item, send))
    audit.save_all([send.action for _, send in sends])
    OutboxMessage.objects.bulk_create([send for _, send in sends])
    for item, send in sends:
        item.send = send
    save_items(items)
    bulk.awaiting += len(sends)
    count_skips(bulk, Counter(item.skip_reason for item in items if item.skip_reason))
