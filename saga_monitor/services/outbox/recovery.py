"""Finds out what became of a send that was never confirmed, and lets it go again only where it is absent."""

from collections import defaultdict
from collections.abc import Sequence

from django.db import connection

from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import KafkaUnavailableError
from saga_monitor.kafka.delivery_check import DeliveryCheck, SearchResult
from saga_monitor.kafka.producer import SEND_TIMEOUT
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.dispatch import CLAIM_LIFE
from saga_monitor.services.unit_of_work.letter_locks import lock_messages
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import clock
from saga_monitor.store.models import OutboxMessage
from saga_monitor.store.models.outbox import SENDING
from saga_monitor.store.sql import is_postgres
from saga_monitor.store.transactions import is_alive

WAIT_OUT = CLAIM_LIFE + SEND_TIMEOUT + SECOND
# A broker that was itself stalled may append a request from its socket just after it answers us again.
SECOND_LOOK = 3 * SECOND
_LONGEST_FREEZE = 2 * MINUTE


def recover_messages(cluster: Cluster, lookup: DeliveryCheck) -> None:
    now = clock.now()
    stale = OutboxMessage.objects.filter(state=SENDING, claimed_at__lt=now - WAIT_OUT).exclude(
        absent_at__gt=now - SECOND_LOOK
    )
    rounds: dict[tuple[int | None, str], list[OutboxMessage]] = defaultdict(list)
    for send in stale.select_related("action").defer("key", "value", "headers"):
        rounds[send.sender, send.topic].append(send)
    away = None
    for (sender, topic), sends in rounds.items():
        claimed_at = sends[0].claimed_at or 0
        # A sender that is present is frozen. It may yet wake, and send.
        frozen = sender is not None and is_alive(sender)
        if frozen and claimed_at > now - _LONGEST_FREEZE:
            continue
        try:
            search = _search(cluster, lookup, topic, sends)
        except KafkaUnavailableError as error:
            away = error  # One destination's trouble holds up no other.
            continue
        if search is None:
            continue
        if frozen:
            search.doubt = "The process that was sending it is alive, but does not move."
        elif not search.doubt and _store_restarted_since(claimed_at):
            search.doubt = "The store was restarted since, so the process that was sending it may still be alive."
        _conclude(sends, search)
    if away:
        raise away


def _store_restarted_since(time: Micros) -> bool:
    """A restart frees every presence lock, a frozen sender's too, so a free one no longer shows a death."""
    if not is_postgres():
        return False
    # Crash recovery keeps the server's start time, but resets its statistics.
    started = "greatest(pg_postmaster_start_time(), stats_reset)"
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT extract(epoch FROM clock_timestamp() - {started}) FROM pg_stat_bgwriter")
        uptime = float(cursor.fetchone()[0]) * SECOND
    return clock.now() - uptime > time


def _search(cluster: Cluster, lookup: DeliveryCheck, topic: str, sends: Sequence[OutboxMessage]) -> SearchResult | None:
    """The sends of one round share what was known of their destination. None: ask again later."""
    before, state = sends[0].ends_before, cluster.describe([topic])[topic]
    if state.problem:
        return SearchResult(doubt=state.problem) if state.forbidden else None
    if not state.ends or state.kafka_id != before["topic_id"]:
        return SearchResult(doubt=f"The topic {topic} was deleted since.")
    return lookup.search(topic, before["ends"], state.ends, [str(send.action.uid) for send in sends])


def _conclude(sends: Sequence[OutboxMessage], search: SearchResult) -> None:
    with unit_of_work() as uow:
        letters = lock_messages(uow, sends)
        same_claim = OutboxMessage.objects.filter(
            id__in=[send.pk for send in sends], state=SENDING, sender=sends[0].sender
        )
        still = set(same_claim.values_list("id", flat=True))
        for send in sends:
            if send.pk not in still:
                continue
            locked = letters.get(send.pk)
            letter = locked.letter if locked else None
            if report := search.found.get(str(send.action.uid)):
                delivery.delivered(uow, locked, send, report)
            elif search.doubt:
                delivery.unknown(uow, letter, send, search.doubt)
            else:
                delivery.absent(uow, letter, send)
