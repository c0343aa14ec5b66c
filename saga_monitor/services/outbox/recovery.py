"""Finds out what became of a message whose send was never confirmed, by searching its destination for it.

The message is queued again only where it is certainly absent. Where that cannot be shown, a person decides.
"""

from collections import defaultdict
from collections.abc import Sequence

from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import MINUTE, SECOND
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import KafkaUnavailableError
from saga_monitor.kafka.delivery_check import DeliveryCheck, SearchResult
from saga_monitor.kafka.producer import SEND_TIMEOUT
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.delivery import LockedMessage
from saga_monitor.services.outbox.dispatch import CLAIM_LIFE
from saga_monitor.services.unit_of_work.letter_locks import lock_messages
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import clock, outbox_rows
from saga_monitor.store.models import OutboxMessage
from saga_monitor.store.transactions import is_alive

WAIT_OUT = CLAIM_LIFE + SEND_TIMEOUT + SECOND
"""This long after its claim, a healthy producer has either delivered a message or given it up."""

SECOND_LOOK = 3 * SECOND
"""The time between two searches. A broker that was stalled may append an old request just after it answers again."""

# A dispatcher that is frozen for longer than this no longer keeps its letters from a person.
_MAX_FREEZE = 2 * MINUTE


def recover_messages(cluster: Cluster, check: DeliveryCheck) -> None:
    """Look into every message that has been `sending` for too long."""
    now = clock.now()
    stale = OutboxMessage.objects.filter(state=OutboxState.SENDING, claimed_at__lt=now - WAIT_OUT)
    to_search = stale.exclude(absent_at__gt=now - SECOND_LOOK).select_related("action")
    batches: dict[tuple[int | None, str], list[OutboxMessage]] = defaultdict(list)
    for message in to_search.defer("key", "value", "headers"):
        batches[message.sender, message.topic].append(message)

    outage = None
    for batch in batches.values():
        try:
            _recover_batch(cluster, check, batch)
        except KafkaUnavailableError as error:
            outage = error  # Raised last, so that one destination's trouble holds up no other.
    if outage:
        raise outage


def _recover_batch(cluster: Cluster, check: DeliveryCheck, batch: Sequence[OutboxMessage]) -> None:
    """Look into the messages that one dispatcher claimed together for one topic."""
    sender = batch[0].sender
    claimed_at = batch[0].claimed_at or 0
    # A dispatcher that still holds its liveness lock is frozen. It may yet wake up and send.
    is_frozen = sender is not None and is_alive(sender)
    if is_frozen and claimed_at > clock.now() - _MAX_FREEZE:
        return
    result = _search(cluster, check, batch)
    if result is None:
        return
    if is_frozen:
        result.doubt = "The process that was sending it is alive, but does not move."
    elif not result.doubt and outbox_rows.liveness_locks_lost_since(claimed_at):
        result.doubt = "The store was restarted since, so the process that was sending it may still be alive."
    _record_result(batch, result)


def _search(cluster: Cluster, check: DeliveryCheck, batch: Sequence[OutboxMessage]) -> SearchResult | None:
    """Search what the destination has gained since the claim. None means that it cannot be asked just now."""
    topic = batch[0].topic
    at_claim = batch[0].ends_before
    destination = cluster.describe([topic])[topic]
    if destination.problem:
        return SearchResult(doubt=destination.problem) if destination.forbidden else None
    if not destination.ends or destination.kafka_id != at_claim["topic_id"]:
        return SearchResult(doubt=f"The topic {topic} was deleted since.")
    action_ids = [str(message.action.uid) for message in batch]
    return check.search(topic, at_claim["ends"], destination.ends, action_ids)


def _record_result(batch: Sequence[OutboxMessage], result: SearchResult) -> None:
    with unit_of_work() as uow:
        letters = lock_messages(uow, batch)
        same_claim = OutboxMessage.objects.filter(state=OutboxState.SENDING, sender=batch[0].sender)
        undecided = set(same_claim.filter(id__in=[message.pk for message in batch]).values_list("id", flat=True))
        for message in batch:
            if message.pk not in undecided:
                continue
            locked = LockedMessage(message, letters.get(message.pk))
            if report := result.found.get(str(message.action.uid)):
                delivery.delivered(uow, [(locked, report)])
            elif result.doubt:
                delivery.in_doubt(uow, locked, result.doubt)
            else:
                delivery.absent(uow, locked)
