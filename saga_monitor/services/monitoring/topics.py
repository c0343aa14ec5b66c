"""What has come in on each topic, and what was set aside."""

from dataclasses import dataclass

from django.db.models import Max

from saga_monitor.domain.times import Micros
from saga_monitor.services.monitoring.health import Health, TopicHealth
from saga_monitor.store.metrics import GAPS, RECORDS, read_counters
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.paging import Page, page


@dataclass(frozen=True)
class TopicStatistics:
    name: str
    health: TopicHealth | None
    """None for a topic that only a dump, or an earlier definition, has named."""
    last_record: Micros | None
    matched: int
    unmatched: int
    unreadable: int
    missed: int
    """Records that Kafka removed before they were read."""


def topic_statistics(health: Health) -> list[TopicStatistics]:
    tallies = read_counters((RECORDS, GAPS))
    last = dict(Stream.objects.values_list("topic").annotate(last=Max("last_time")))
    followed = {topic.name: topic for topic in health.topics}
    return [
        TopicStatistics(
            name,
            followed.get(name),
            last.get(name),
            matched=tallies.get((RECORDS, name, "matched", ""), 0),
            unmatched=tallies.get((RECORDS, name, "unmatched", ""), 0),
            unreadable=tallies.get((RECORDS, name, "unreadable", ""), 0),
            missed=tallies.get((GAPS, name, "", ""), 0),
        )
        for name in sorted({*followed, *(topic for _, topic, _, _ in tallies)}, key=str.casefold)
    ]


def unassigned_record_rows(outcome: str, topic: str, limit: int, cursor: str | None) -> Page[StoredRecord]:
    """Newest first, and without their content."""
    records = StoredRecord.objects.filter(saga__isnull=True, outcome=outcome).defer("key", "value", "headers")
    if topic:
        records = records.filter(stream__in=list(Stream.objects.filter(topic=topic)))
    return page(records.prefetch_related("stream"), limit, cursor)
