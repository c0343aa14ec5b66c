"""Tracks how far in time the topics have been read. No saga is judged, and nothing is sent, by a later time.

A topic's watermark is a moment at which every record that it held is known to be stored. `WatermarkTracker` advances
the watermarks, and `Watermarks` reads them. Going by them and not by the clock means that the monitor's own lag never
makes a saga look stuck.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from typing import NamedTuple

from django.conf import settings

from saga_monitor.domain.outages import Outages
from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros, describe_span
from saga_monitor.kafka.cluster import WIDE_PARTITIONS, Cluster, TopicState
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.outages import note_check, serves_none
from saga_monitor.store import (
    clock,
    installation_rows,
    letter_rows,
    outage_rows,
    outbox_rows,
    saga_rows,
    topic_rows,
    trouble_rows,
)
from saga_monitor.store.models import Rebuild, Stream
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.models.troubles import TroubleKind
from saga_monitor.store.streams import StreamRow, current_streams
from saga_monitor.store.topic_rows import TopicRow
from saga_monitor.store.transactions import write_transaction
from saga_monitor.store.trouble_rows import TroubleRow

log = logging.getLogger(__name__)

# Past this many samples of a lagging topic, every second one is dropped. Its watermark then moves in longer steps.
_MAX_SAMPLES = 256
# Another process takes over once the last check is this old, which is twice the time from one check to the next.
_TAKEOVER_AGE = 700 * MILLISECOND
# Kafka is asked for open transactions once a sample has waited this long, and again at this interval.
_TRANSACTION_CHECK = 2 * SECOND
# On a wide cluster, topics that nothing waits for rest between checks, so that these take about 5% of a core.
_REST_A_PARTITION = 1200
_LONGEST_REST = 4 * SECOND
# The rest stays this far within `MAX_LAG`, past which the monitor counts as behind.
_REST_SHARE_OF_MAX_LAG = 0.4


def types_being_rebuilt() -> list[str]:
    """Return the saga types whose records are being matched again, so that their stored sagas may be incomplete."""
    # Every page and every sweep asks, so the usual answer is found without the ORM.
    if not installation_rows.is_rematching():
        return []
    return [name for rebuild in Rebuild.objects.filter(rematch=True) for name in rebuild.types]


def awaited_topics(definitions: ActiveDefinitions) -> Collection[str]:
    """Return the topics for whose watermarks a saga, a send or a retry's timeout is waiting now."""
    now = clock.now()
    if outbox_rows.any_queued() or letter_rows.any_answer_due(now) or letter_rows.any_automatic_retry_due(now):
        return definitions.catalog.topics
    due_types = [name for name, due_at in saga_rows.earliest_due(definitions.followed).items() if due_at <= now]
    return {topic for name in due_types for topic in definitions.followed[name].topics}


class Watermarks:
    """Holds the topics' watermarks as they were when it was made.

    Make it before the transaction that relies on it, which then sees every record up to these times.
    """

    def __init__(self, definitions: ActiveDefinitions) -> None:
        self._definitions = definitions.followed
        self._watermarks = topic_rows.watermarks()
        self._rebuilding = types_being_rebuilt()

    @cached_property
    def outages(self) -> Outages:
        """The outages of Kafka, among which is every one that these watermarks have passed."""
        return outage_rows.read()

    def of_type(self, saga_type: str) -> Micros:
        """Return the watermark of a saga type's topics. It is zero for a type that is retired or being rebuilt."""
        if saga_type in self._rebuilding or saga_type not in self._definitions:
            return 0
        return self.of_topics(self._definitions[saga_type].topics)

    def of_topics(self, topics: Iterable[str]) -> Micros:
        """Return the earliest of these topics' watermarks."""
        return min((self._watermarks.get(topic, 0) for topic in topics), default=0)

    def of_letter(self, saga_type: str, source_topic: str) -> Micros:
        """Return the watermark of a letter's saga type or, where that is not followed, of its dead-letter topic."""
        return self.of_type(saga_type) if saga_type in self._definitions else self.of_topics([source_topic])


class _Sample(NamedTuple):
    """Says where a topic's partitions ended at one moment."""

    asked_at: Micros
    end_offsets: list[int]


class WatermarkTracker:
    """Advances the topics' watermarks, and notices new partitions and recreated topics.

    It samples where each partition ends. Once the store has every record below a sample's offsets, the time of that
    sample becomes the topic's watermark.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._samples: dict[tuple[str, str], deque[_Sample]] = defaultdict(deque)
        """By topic and incarnation: the samples that the store has not reached yet, oldest first."""
        self._logged_problems: set[str] = set()
        self._asked_at = 0
        self._transactions_checked_at = 0

    def refresh(self, names: Collection[str], awaited: Callable[[], Collection[str]] | None = None) -> None:
        """Ask the cluster about these topics and update their rows, unless another process is doing so.

        On a wide cluster, those that `awaited` does not name are asked about only every few seconds.
        """
        stored_topics = topic_rows.read(names)
        rest = _rest(stored_topics) if awaited else 0
        if rest:
            self._catch_up(stored_topics)
        is_whole = len(stored_topics) < len(names) or not all(_may_rest(topic, rest) for topic in stored_topics)
        # An outage is followed closely, since it lasts only as long as checks see it.
        is_whole = is_whole or all(topic.problem for topic in stored_topics)
        wanted = names if is_whole or not awaited else {*awaited(), *self._unreached(stored_topics)} & {*names}
        wanted_topics = [topic for topic in stored_topics if topic.name in wanted]
        if len(wanted_topics) == len(wanted) and all(map(self._is_tracked_elsewhere, wanted_topics)):
            return
        # Read before the cluster is asked, so that a position past an end offset cannot be mere progress.
        streams_before = current_streams(wanted_topics)
        asked_at = self._asked_at = clock.now()
        states = self._cluster.describe(wanted)
        if len(wanted) < len(names) and serves_none(states.values()):
            # Only the other topics can tell whether Kafka itself is away.
            streams_before |= current_streams([topic for topic in stored_topics if topic.name not in wanted])
            states |= self._cluster.describe([name for name in names if name not in wanted])
        answered_at = clock.now()
        unasked = [topic for topic in stored_topics if topic.name not in states]
        self._log_problems({topic.problem for topic in unasked} | {state.problem for state in states.values()})
        with write_transaction():
            topics = topic_rows.lock_or_create(states)
            # Another process may have asked later than this one.
            outdated = [topic for topic in topics if topic.checked_at < asked_at]
            if outdated:
                note_check(outdated, states.values(), asked_at, answered_at, rest)
            for topic in outdated:
                self._update_layout(topic, states[topic.name], streams_before, asked_at)
            streams = current_streams(topics)
            for topic in topics:
                self._add_sample(topic, states[topic.name], asked_at)
                self._advance_watermark(topic, streams)
            topic_rows.save(topics)
        if asked_at - self._transactions_checked_at >= _TRANSACTION_CHECK:
            self._transactions_checked_at = asked_at
            self._report_open_transactions([topic for topic in topics if not topic.problem], streams, asked_at)

    def _unreached(self, topics: list[TopicRow]) -> list[str]:
        """Name the topics that have a sample which the store has yet to reach."""
        return [topic.name for topic in topics if self._samples[topic.name, topic.incarnation]]

    def _catch_up(self, topics: list[TopicRow]) -> None:
        """Move watermarks to the samples that were reached since the last check, so that they wait for no slow one."""
        if names := self._unreached(topics):
            with write_transaction():
                locked = topic_rows.lock_or_create(names)
                streams = current_streams(locked)
                for topic in locked:
                    self._advance_watermark(topic, streams)
                topic_rows.save(locked)

    def _report_open_transactions(
        self, topics: list[TopicRow], streams: dict[PartitionId, StreamRow], now: Micros
    ) -> None:
        """Report each topic whose watermark stands still because a partition is stored up to an open transaction."""
        waiting: dict[PartitionId, _Sample] = {}
        for topic in topics:
            samples = self._samples[topic.name, topic.incarnation]
            if samples and now - samples[0].asked_at >= _TRANSACTION_CHECK:
                waiting |= {(topic.name, number): samples[0] for number in range(len(samples[0].end_offsets))}
        stored_to = {each: max(streams[each].position, 0) for each in waiting if each in streams}
        lagging = [each for each, position in stored_to.items() if position < waiting[each].end_offsets[each[1]]]
        texts = {}
        for partition_id, stable_end in self._cluster.stable_ends(lagging).items() if lagging else ():
            if stable_end <= stored_to[partition_id]:
                name, number = partition_id
                texts[name] = (
                    f"An open Kafka transaction holds {name} back: partition {number} cannot be read past offset "
                    f"{stable_end:,} until its producer commits or aborts. It has been open for at least "
                    f"{describe_span(now - waiting[partition_id].asked_at)}."
                )
        for name, text in texts.items():
            trouble_rows.report(TroubleRow(TroubleKind.OPEN_TRANSACTION, name, text), now + 3 * _TRANSACTION_CHECK)

    def _is_tracked_elsewhere(self, topic: TopicRow) -> bool:
        """Say whether another process checks this topic. One does it for all, while it is in time and Kafka answers."""
        age = clock.now() - topic.checked_at
        return topic.checked_at > self._asked_at and 0 <= age < _TAKEOVER_AGE and not topic.problem

    def _log_problems(self, problems: set[str]) -> None:
        """Log each problem once, however long it lasts and however many topics have it."""
        problems = problems - {""}
        for problem in sorted(problems - self._logged_problems):
            log.warning("%s", problem)
        if self._logged_problems and not problems:
            log.info("Kafka answers for every topic again")
        self._logged_problems = self._logged_problems | problems if problems else set()

    def _update_layout(
        self, topic: TopicRow, state: TopicState, streams_before: dict[PartitionId, StreamRow], now: Micros
    ) -> None:
        """Note what the cluster said of a topic, and create the streams of new partitions or a new incarnation."""
        topic.checked_at = now
        topic.reachable = state.reachable
        topic.problem = state.problem
        if state.problem:
            return
        old_incarnation = topic.incarnation
        old_partitions = topic.partitions
        topic.partitions = len(state.ends)
        if not state.ends:
            return
        topic.incarnation = _incarnation(topic, state, streams_before, now)
        topic.kafka_id = state.kafka_id or topic.kafka_id
        if old_incarnation and old_incarnation != topic.incarnation:
            log.warning("The topic %s was made again or cut short: reading it from its beginning", topic.name)
        if topic.incarnation != old_incarnation or topic.partitions != old_partitions:
            streams = [
                Stream(source=CLUSTER, topic=topic.name, incarnation=topic.incarnation, partition=partition)
                for partition in range(topic.partitions)
            ]
            Stream.objects.bulk_create(streams, ignore_conflicts=True)

    def _add_sample(self, topic: TopicRow, state: TopicState, asked_at: Micros) -> None:
        same_topic = not state.ends or state.kafka_id in ("", topic.kafka_id)
        if not state.problem and same_topic:
            self._samples[topic.name, topic.incarnation].append(_Sample(asked_at, state.ends))

    def _advance_watermark(self, topic: TopicRow, streams: dict[PartitionId, StreamRow]) -> None:
        """Update the topic's lag, and move its watermark to the latest sample that is wholly stored."""
        samples = self._samples[topic.name, topic.incarnation]
        if samples:
            topic.lag_records = _lag(topic.name, samples[-1], streams)
        while samples and not _lag(topic.name, samples[0], streams):
            topic.watermark = max(topic.watermark, samples.popleft().asked_at)
        if len(samples) > _MAX_SAMPLES:
            self._samples[topic.name, topic.incarnation] = deque(list(samples)[::2])


def _rest(topics: list[TopicRow]) -> Micros:
    """Return how long a topic that nothing waits for may go unchecked. On a narrow cluster that is no time."""
    partitions = sum(topic.partitions for topic in topics)
    if partitions < WIDE_PARTITIONS:
        return 0
    return min(partitions * _REST_A_PARTITION, _LONGEST_REST, round(settings.MONITOR.max_lag * _REST_SHARE_OF_MAX_LAG))


def _may_rest(topic: TopicRow, rest: Micros) -> bool:
    return topic.reachable and 0 <= clock.now() - topic.checked_at < rest


def _incarnation(topic: TopicRow, state: TopicState, streams: dict[PartitionId, StreamRow], now: Micros) -> str:
    """Return the topic's incarnation, which is a new one where its stored positions no longer apply."""
    if not topic.incarnation:
        return state.kafka_id or "first"
    if state.kafka_id and topic.kafka_id and state.kafka_id != topic.kafka_id:
        return state.kafka_id
    for partition, end in enumerate(state.ends):
        stream = streams.get((topic.name, partition))
        # The store has more than Kafka does: the topic was truncated, or recreated on a broker that gives no ids.
        if stream and stream.incarnation == topic.incarnation and stream.position > end:
            return f"{state.kafka_id}@{now}"
    return topic.incarnation


def _lag(topic: str, sample: _Sample, streams: dict[PartitionId, StreamRow]) -> int:
    """Count the offsets below a sample's ends that are not stored yet."""
    lag = 0
    for partition, end in enumerate(sample.end_offsets):
        stream = streams.get((topic, partition))
        stored_to = max(stream.position, 0) if stream else 0
        lag += max(0, end - stored_to)
    return lag
