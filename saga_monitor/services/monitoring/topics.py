"""Counts what has come in on each topic, and lists the records that belong to no saga."""

from dataclasses import dataclass

from django.db.models import Max

from saga_monitor.domain.times import Micros
from saga_monitor.services.monitoring.health import Health, TopicHealth
from saga_monitor.store.metrics import GAPS, RECORDS, read_counters
from saga_monitor.store.models import Stream


@dataclass(frozen=True)
class TopicStatistics:
    """How many records of one topic the monitor has stored, by what became of them."""

    name: str
    health: TopicHealth | None
    """None for a topic that only a dump, or an earlier definition, has named."""
    last_record: Micros | None
    matched: int
    unmatched: int
    unreadable: int
    missed: int
    """The records that Kafka removed before they were read."""


def topic_statistics(health: Health) -> list[TopicStatistics]:
    """Return the statistics of every topic that is being read or has ever been counted, in alphabetical order."""
    counters = read_counters((RECORDS, GAPS))
    last_record_times = dict(Stream.objects.values_list("topic").annotate(last=Max("last_time")))
    health_by_topic = {topic.name: topic for topic in health.topics}
    names = {*health_by_topic, *(topic for _, topic, _, _ in counters)}
    return [
        TopicStatistics(
            name,
            health=health_by_topic.get(name),
            last_record=last_record_times.get(name),
            matched=counters.get((RECORDS, name, "matched", ""), 0),
            unmatched=counters.get((RECORDS, name, "unmatched", ""), 0),
            unreadable=counters.get((RECORDS, name, "unreadable", ""), 0),
            missed=counters.get((GAPS, name, "", ""), 0),
        )
        for name in sorted(names, key=str.casefold)
    ]
