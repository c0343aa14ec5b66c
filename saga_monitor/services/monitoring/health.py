"""Whether the monitor's picture is current, and if not, why."""

from dataclasses import dataclass

from django.conf import settings

from saga_monitor.domain.times import Micros, describe_span
from saga_monitor.services.definitions import ActiveDefinitions, installation
from saga_monitor.services.ingest.watermarks import types_being_rebuilt
from saga_monitor.store import clock, topic_rows
from saga_monitor.store.topic_rows import TopicRow


@dataclass(frozen=True)
class TopicHealth:
    name: str
    exists: bool
    lag_records: int
    lag: Micros
    """For how long a record may have been waiting. Zero where the topic is read to its end."""
    problem: str


@dataclass(frozen=True)
class Health:
    problems: list[str]
    """Sentences, the gravest first. While there is one, some sagas are not being judged."""
    kafka_up: bool
    topics: list[TopicHealth]

    @property
    def ready(self) -> bool:
        return not self.problems


def health(definitions: ActiveDefinitions) -> Health:
    now, most = clock.now(), settings.MONITOR.max_lag
    names = sorted(definitions.catalog.topics)
    stored = {row.name: row for row in topic_rows.read(names)}
    rows = [stored.get(name) or TopicRow(name) for name in names]
    never_read = any(not row.watermark for row in rows)
    since = installation().created_at if never_read else 0
    topics = [_topic_health(row, now - (row.watermark or since), now, most) for row in rows]
    checked_at = min((row.checked_at for row in rows), default=0)
    watched = now - checked_at <= most

    problems = list(dict.fromkeys(topic.problem for topic in topics if topic.problem))
    if not names:
        problems.append("No saga is defined yet: start the monitor with --definitions.")
    elif not checked_at:
        problems.append("Kafka has not been read yet: the monitor is starting, or no ingest process is running.")
    elif not watched and not problems:
        problems.append(f"Nothing has looked at Kafka for {describe_span(now - checked_at)}: is ingest running?")
    elif behind := [
        topic
        for topic, row in zip(topics, rows, strict=True)
        if not topic.problem and (topic.lag > most or not row.watermark)
    ]:
        worst = max(behind, key=lambda topic: topic.lag_records)
        problems.append(
            f"The monitor is behind by {describe_span(max(topic.lag for topic in behind))}: "
            f"{sum(topic.lag_records for topic in behind):,} records are not read yet, most of them in {worst.name}."
        )
    if rebuilding := types_being_rebuilt():
        problems.append(f"The sagas of {', '.join(rebuilding)} are being rebuilt under changed definitions.")
    return Health(problems, watched and bool(rows) and all(row.reachable for row in rows), topics)


def _topic_health(row: TopicRow, unread_for: Micros, now: Micros, most: Micros) -> TopicHealth:
    at_end = not row.lag_records and not row.problem and now - row.checked_at <= most
    # What ingest once failed at is no problem while it keeps up.
    failing = row.lag_records and (unread_for > most or not row.watermark)
    problem = row.problem or (row.read_problem if failing else "")
    return TopicHealth(row.name, row.partitions > 0, row.lag_records, 0 if at_end else max(unread_for, 0), problem)
