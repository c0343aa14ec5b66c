"""Reads and writes outbox messages many at a time."""

from collections.abc import Collection, Mapping

from django.db import connection

from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import SECOND, Micros
from saga_monitor.store import clock, sql
from saga_monitor.store.columns import escape
from saga_monitor.store.models import OutboxMessage


def any_queued() -> bool:
    """Whether any message waits to be sent. It is asked ten times a second, so it bypasses the ORM."""
    return sql.exists(OutboxMessage, "state = ?", OutboxState.QUEUED.value)


def save_records(messages: Collection[OutboxMessage]) -> None:
    """Save each message's destination and content."""
    rows = [(each.pk, each.topic, each.partition, each.key, each.value, each.headers) for each in messages]
    sql.update(OutboxMessage, ("id", "topic", "partition", "key", "value", "headers"), rows)


def save_results(messages: Collection[OutboxMessage]) -> None:
    """Save how each message's send ended."""
    rows = [
        (each.pk, each.state, escape(each.problem), each.finished_at, each.sent_partition, each.sent_offset)
        for each in messages
    ]
    sql.update(OutboxMessage, ("id", "state", "problem", "finished_at", "sent_partition", "sent_offset"), rows)


def save_slots(slots: Mapping[int, Micros]) -> None:
    """Save, by message id, the time at which its bulk retry's rate lets each go."""
    sql.update(OutboxMessage, ("id", "slot_at"), list(slots.items()))


def liveness_locks_lost_since(time: Micros) -> bool:
    """Whether PostgreSQL has restarted since then, which frees the liveness locks of live dispatchers too."""
    if not sql.is_postgres():
        return False
    # Crash recovery keeps the server's start time, but resets its statistics.
    started = "greatest(pg_postmaster_start_time(), stats_reset)"
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT extract(epoch FROM clock_timestamp() - {started}) FROM pg_stat_bgwriter")
        uptime = float(cursor.fetchone()[0]) * SECOND
    return clock.now() - uptime > time
