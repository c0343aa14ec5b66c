"""Puts a locked bulk retry's next letters into the outbox, each with the time at which its rate lets it go."""

from collections import Counter
from collections.abc import Sequence

from django.db.models import QuerySet

from saga_monitor.domain.bulk_rules import most_unanswered
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulks.bulk_outcomes import count_skips, save_items
from saga_monitor.services.bulks.bulk_plan import skip_reason
from saga_monitor.services.letters.letter_views import expectation
from saga_monitor.services.retries import send_outcomes
from saga_monitor.services.retries.retry_content import retry_records
from saga_monitor.services.retries.retrying import Activity, queue_send
from saga_monitor.services.retries.sending import SLOT_LIFE
from saga_monitor.services.tracking.letter_locks import lock_letters, lock_sends
from saga_monitor.services.tracking.restating import Restatement
from saga_monitor.store import bulk as rows
from saga_monitor.store.models import BulkItem, BulkRetry, Send
from saga_monitor.store.models.actions import QUEUED
from saga_monitor.store.models.bulks import AWAITING, WAITING

# A send waits until its topics are read up to its queueing. Queued this early, it is ready when its slot comes.
_AHEAD = 2 * SECOND
_FIRST_SLOT = 500 * MILLISECOND
_MOST_AT_ONCE, _MOST_QUEUED = 500, 2000
_HOLDING_BACK = "It is holding back until more of the letters that it has sent are answered."


def queued_sends(bulk: BulkRetry) -> QuerySet[Send]:
    return Send.objects.filter(state=QUEUED, bulk=bulk)


def release(change: Restatement, bulk: BulkRetry) -> None:
    if bulk.next_slot_at < change.now:
        bulk.next_slot_at = change.now + _FIRST_SLOT
    missed = queued_sends(bulk).filter(slot_at__lt=change.now - SLOT_LIFE).order_by("id")
    missed_ids = list(missed.values_list("id", flat=True)[: _free_slots(change, bulk)])
    slots = {id_: _take_slot(bulk) for id_ in missed_ids}
    room = _room(bulk)
    bulk.note = _HOLDING_BACK if room <= 0 and bulk.waiting and not bulk.canaries_left else ""
    room = min(room, _free_slots(change, bulk), _MOST_QUEUED - queued_sends(bulk).count())
    if room > 0 and (items := list(bulk.items.filter(state=WAITING).order_by("id")[:room])):
        _queue(change, bulk, items)
    # Last, and without waiting, since sends are locked after letters.
    free = queued_sends(bulk).select_for_update(skip_locked=True).filter(id__in=slots).values_list("id", flat=True)
    rows.update(Send, ("id", "slot_at"), [(id_, slots[id_]) for id_ in free])


def call_off(change: Restatement, bulk: BulkRetry) -> int:
    """Take back what is queued and has not gone out. Says how many that was."""
    queued = queued_sends(bulk).defer("key", "value", "headers")
    if not (before := list(queued.all())):
        return 0
    letters, sends = lock_sends(change, before), list(queued.filter(id__in=[send.pk for send in before]))
    for send in sends:
        letter = letters[send.pk].letter
        send_outcomes.cancelled(change, letter, send, f"Not sent: its bulk retry was {bulk.status} while it waited.")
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


def _free_slots(change: Restatement, bulk: BulkRetry) -> int:
    ahead = change.now + _AHEAD - bulk.next_slot_at
    return 0 if ahead < 0 else min(int(ahead * bulk.rate / SECOND) + 1, _MOST_AT_ONCE)


def _take_slot(bulk: BulkRetry) -> Micros:
    slot = bulk.next_slot_at
    bulk.next_slot_at += round(SECOND / bulk.rate)
    return slot


def _queue(change: Restatement, bulk: BulkRetry, items: Sequence[BulkItem]) -> None:
    ids, actor = [item.letter_id for item in items], Actor(bulk.actor, "operator")
    letters = lock_letters(change, ids)
    activity, records = Activity(ids), retry_records(change.in_force, [letter for letter, _ in letters.values()])
    sends = []
    for item in items:
        locked, outgoing = letters.get(item.letter_id), records.get(item.letter_id)
        why = skip_reason(change.in_force, locked, activity, change.letters.by_id) if locked else "closed"
        if why or not (locked and outgoing):
            item.state, item.why = "skipped", why or "nowhere"
            continue
        action = audit.entry(actor, "retry", locked.letter, bulk.reason, topic=outgoing.topic, bulk=bulk.pk)
        send = queue_send(change, locked.letter, outgoing, action, ())
        send.bulk, send.slot_at = bulk, _take_slot(bulk)
        expects_answer, timeout = expectation(change.in_force, locked)
        item.state, item.quiet_for = AWAITING, 0 if expects_answer else timeout
        sends.append((item, send))
    audit.save_all([send.action for _, send in sends])
    Send.objects.bulk_create([send for _, send in sends])
    for item, send in sends:
        item.send = send
    save_items(items)
    bulk.awaiting += len(sends)
    count_skips(bulk, Counter(item.why for item in items if item.why))
