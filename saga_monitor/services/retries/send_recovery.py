"""Finds out what became of a send that was never confirmed, and lets it go again only where it is absent."""

from collections import defaultdict
from collections.abc import Sequence

from django.db import connection

from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import KafkaAwayError
from saga_monitor.kafka.courier import SEND_TIMEOUT
from saga_monitor.kafka.lookup import Lookup, Search
from saga_monitor.services.retries import send_outcomes
from saga_monitor.services.retries.sending import CLAIM_LIFE
from saga_monitor.services.tracking.letter_locks import lock_sends
from saga_monitor.services.tracking.restating import restating
from saga_monitor.store import clock
from saga_monitor.store.bulk import is_postgres
from saga_monitor.store.models import Send
from saga_monitor.store.models.actions import SENDING
from saga_monitor.store.transactions import is_present

WAIT_OUT = CLAIM_LIFE + SEND_TIMEOUT + SECOND
# A broker that was itself stalled may append a request from its socket just after it answers us again.
SECOND_LOOK = 3 * SECOND
_LONGEST_FREEZE = 2 * MINUTE


def recover_sends(cluster: Cluster, lookup: Lookup) -> None:
    now = clock.now()
    stale = Send.objects.filter(state=SENDING, claimed_at__lt=now - WAIT_OUT).exclude(absent_at__gt=now - SECOND_LOOK)
    rounds: dict[tuple[int | None, str], list[Send]] = defaultdict(list)
    for send in stale.select_related("action").defer("key", "value", "headers"):
        rounds[send.sender, send.topic].append(send)
    away = None
    for (sender, topic), sends in rounds.items():
        claimed_at = sends[0].claimed_at or 0
        # A sender that is present is frozen. It may yet wake, and send.
        frozen = sender is not None and is_present(sender)
        if frozen and claimed_at > now - _LONGEST_FREEZE:
            continue
        try:
            search = _search(cluster, lookup, topic, sends)
        except KafkaAwayError as error:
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


def _search(cluster: Cluster, lookup: Lookup, topic: str, sends: Sequence[Send]) -> Search | None:
    """The sends of one round share what was known of their destination. None: ask again later."""
    before, state = sends[0].ends_before, cluster.describe([topic])[topic]
    if state.problem:
        return Search(doubt=state.problem) if state.forbidden else None
    if not state.ends or state.kafka_id != before["topic_id"]:
        return Search(doubt=f"The topic {topic} was deleted since.")
    return lookup.search(topic, before["ends"], state.ends, [str(send.action.uid) for send in sends])


def _conclude(sends: Sequence[Send], search: Search) -> None:
    with restating() as change:
        letters = lock_sends(change, sends)
        same_claim = Send.objects.filter(id__in=[send.pk for send in sends], state=SENDING, sender=sends[0].sender)
        still = set(same_claim.values_list("id", flat=True))
        for send in sends:
            if send.pk not in still:
                continue
            locked = letters.get(send.pk)
            letter = locked.letter if locked else None
            if report := search.found.get(str(send.action.uid)):
                send_outcomes.delivered(change, locked, send, report)
            elif search.doubt:
                send_outcomes.unknown(change, letter, send, search.doubt)
            else:
                send_outcomes.absent(change, letter, send)
