"""Says whether what the monitor shows is current, and if not, why."""

from dataclasses import dataclass

from django.conf import settings

from saga_monitor.domain.times import Micros, describe_span
from saga_monitor.services.definitions import ActiveDefinitions, installation
from saga_monitor.services.ingest.late_timestamps import exceeds_allowance
from saga_monitor.services.ingest.rebuild import rebuild_progress
from saga_monitor.services.ingest.watermarks import types_being_rebuilt
from saga_monitor.store import clock, set_aside_rows, topic_rows, trouble_rows
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.topic_rows import TopicRow
from saga_monitor.store.trouble_rows import TroubleRow
from saga_monitor.wording import counted, listed

_CLOCK_RUNBOOK = "Runbook: docs/operations.md#a-producers-clock-runs-behind"
_TRANSACTION_RUNBOOK = "Runbook: docs/operations.md#an-open-kafka-transaction-holds-a-topic-back"


@dataclass(frozen=True)
class TopicHealth:
    """How far behind the monitor is on one topic."""

    name: str
    exists: bool
    lag_records: int
    lag: Micros
    """For how long a record may have been waiting. Zero where the topic is read to its end."""
    problem: str


@dataclass(frozen=True)
class Health:
    """What `/readyz`, `/metrics` and the pages say about the monitor itself."""

    problems: list[str]
    """Sentences, the gravest first. While there is one, some sagas are not being judged."""
    kafka_up: bool
    topics: list[TopicHealth]
    troubles: list[TroubleRow]
    set_aside: int
    """How many records could not be stored."""

    @property
    def warnings(self) -> list[str]:
        """Sentences on what may make a judgement wrong, though every saga is being judged."""
        late = [trouble for trouble in self.troubles if trouble.kind == TroubleKind.LATE_TIMESTAMPS]
        if not late:
            return []
        first, *others = sorted(late, key=lambda trouble: (not exceeds_allowance(trouble), trouble.subject))
        more = f" Records are late in {listed([each.subject for each in others])} too." if others else ""
        return [f"{first.text}{more} {_CLOCK_RUNBOOK}"]

    @property
    def failing_loops(self) -> list[str]:
        return [trouble.subject for trouble in self.troubles if trouble.kind == TroubleKind.FAILING_LOOP]

    @property
    def ready(self) -> bool:
        return not self.problems


def health(definitions: ActiveDefinitions) -> Health:
    """Judge the monitor's health from what ingest has stored about each topic. Kafka itself is not asked."""
    now = clock.now()
    max_lag = settings.MONITOR.max_lag
    names = sorted(definitions.catalog.topics)
    stored_rows = {row.name: row for row in topic_rows.read(names)}
    rows = [stored_rows.get(name) or TopicRow(name) for name in names]

    # A topic that has no watermark yet has been waiting since the monitor was installed.
    never_read = {row.name for row in rows if not row.watermark}
    installed_at = installation().created_at if never_read else 0
    topics = [_topic_health(row, now - (row.watermark or installed_at), now, max_lag) for row in rows]
    behind = [topic for topic in topics if not topic.problem and (topic.lag > max_lag or topic.name in never_read)]
    checked_at = min((row.checked_at for row in rows), default=0)
    checked_recently = now - checked_at <= max_lag

    troubles = trouble_rows.current(now)
    held_back = [
        f"{trouble.text} {_TRANSACTION_RUNBOOK}"
        for trouble in troubles
        if trouble.kind == TroubleKind.OPEN_TRANSACTION and any(topic.name == trouble.subject for topic in behind)
    ]

    problems = list(dict.fromkeys(topic.problem for topic in topics if topic.problem))
    problems += [trouble.text for trouble in troubles if trouble.kind == TroubleKind.FAILING_LOOP]
    if not names:
        problems.append("No saga is followed yet: an admin can add some from the overview, or give --definitions.")
    elif not checked_at:
        problems.append("Kafka has not been read yet: the monitor is starting, or no ingest process is running.")
    elif not checked_recently and not problems:
        problems.append(f"Nothing has looked at Kafka for {describe_span(now - checked_at)}: is ingest running?")
    elif behind:
        problems += [*held_back, _describe_lag(behind)]
    if rebuilding := types_being_rebuilt():
        problems.append(_describe_rebuild(rebuilding))
    if set_aside := set_aside_rows.count():
        problems.append(
            f"{counted(set_aside, 'record')} could not be stored. "
            "A saga that lacks one is not newly flagged as stuck, and nothing is sent for it."
        )

    kafka_up = checked_recently and bool(rows) and all(row.reachable for row in rows)
    return Health(problems, kafka_up, topics, troubles, set_aside)


def _topic_health(row: TopicRow, watermark_age: Micros, now: Micros, max_lag: Micros) -> TopicHealth:
    checked_recently = now - row.checked_at <= max_lag
    is_read_to_end = checked_recently and not row.lag_records and not row.problem
    lag = 0 if is_read_to_end else max(watermark_age, 0)

    # An error that ingest once met is no problem as long as it keeps up.
    is_falling_behind = row.lag_records and (watermark_age > max_lag or not row.watermark)
    problem = row.problem
    if not problem and is_falling_behind:
        problem = row.read_problem
    return TopicHealth(row.name, exists=row.partitions > 0, lag_records=row.lag_records, lag=lag, problem=problem)


def _describe_rebuild(saga_types: list[str]) -> str:
    sentence = f"The sagas of {', '.join(saga_types)} are being rebuilt under changed definitions."
    progress = rebuild_progress()
    return f"{sentence} {progress.text}" if progress else sentence


def _describe_lag(behind: list[TopicHealth]) -> str:
    longest_lag = max(topic.lag for topic in behind)
    unread_records = sum(topic.lag_records for topic in behind)
    worst_topic = max(behind, key=lambda topic: topic.lag_records)
    return (
        f"The monitor is behind by {describe_span(longest_lag)}: "
        f"{unread_records:,} records are not read yet, most of them in {worst_topic.name}."
    )
