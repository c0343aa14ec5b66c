"""Stores the times in which Kafka was away, from the watermark tracker's checks.

Only what the monitor saw counts. A gap between its checks is its own downtime, and says nothing about Kafka.
"""

from collections.abc import Collection

from saga_monitor.domain.times import SECOND, Micros
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.store.models import KafkaOutage
from saga_monitor.store.topic_rows import TopicRow

# Checks follow each other within a second. A longer pause than this, even on a busy machine, means that none ran.
_MAX_PAUSE = 3 * SECOND
# A check gives up well within this time. One that took longer was frozen, and may have timed out for that alone.
_MAX_CHECK = 15 * SECOND


def note_check(
    before: Collection[TopicRow], states: Collection[TopicState], asked_at: Micros, now: Micros, rest: Micros
) -> None:
    """Begin, extend or end an outage. `before` are the topics' locked rows, which still tell of the previous check.

    `rest` is how long the tracker may have left them alone on purpose.
    """
    is_away = serves_none(states)
    previous_failed = any(topic.problem for topic in before)
    if not (is_away or previous_failed):
        return
    seen_until = now if now - asked_at <= _MAX_CHECK else asked_at
    previous_check = max(topic.checked_at for topic in before)
    latest = KafkaOutage.objects.order_by("started_at").last()
    # Several processes' checks overlap, so one that was asked within the outage belongs to it.
    if latest and previous_check <= latest.ended_at and asked_at <= latest.ended_at + _MAX_PAUSE:
        latest.ended_at = max(latest.ended_at, seen_until)
        latest.save(update_fields=["ended_at"])
    elif is_away and seen_until > asked_at:
        # Kafka went at some moment after it last answered.
        started_at = previous_check if asked_at - previous_check <= _MAX_PAUSE + rest else asked_at
        KafkaOutage.objects.create(started_at=started_at, ended_at=seen_until)


def serves_none(states: Collection[TopicState]) -> bool:
    """Say whether Kafka serves none of the topics. A refusal of the monitor's own user holds up no service."""
    if any(state.ends or state.forbidden or state.rejected for state in states):
        return False
    return any(state.problem for state in states)
