"""Tracks how far in time the topics have been read. No saga is judged, and nothing is sent, by a later time.

A topic's watermark is a moment at which every record that it held is known to be stored. `WatermarkTracker` advances
the watermarks, and `Watermarks` reads them. Going by them and not by the clock means that the monitor's own lag never
makes a saga look stuck.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple

from saga_monitor.domain.outages import Outages
from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros, describe_span
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.outages import note_check
from saga_monitor.store import clock, installation_rows, outage_rows, topic_rows, trouble_rows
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


def types_being_rebuilt() -> list[str]:
    """Return the saga types whose records are being matched again, so that their stored sagas may be incomplete."""
    # Every page and every sweep asks, so the usual answer is found without the ORM.
    if not installation_rows.is_rematching():
        return []
    return [name for rebuild in Rebuild.objects.filter(rematch=True) for name in rebuild.types]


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

    def refresh(self, names: Collection[str]) -> None:
        """Ask the cluster about these topics and update their rows, unless another process is doing so."""
        # Read before the cluster is asked, so that a position past an end offset cannot be mere progress.
        stored_topics = topic_rows.read(names)
        if len(stored_topics) == len(names) and all(map(self._is_tracked_elsewhere, stored_topics)):
            return
        streams_before = current_streams(stored_topics)
        asked_at = self._asked_at = clock.now()
        states = self._cluster.describe(names)
        answered_at = clock.now()
        self._log_problems({state.problem for state in states.values() if state.problem})
        with write_transaction():
            topics = topic_rows.lock_or_create(names)
            # Another process may have asked later than this one.
            outdated = [topic for topic in topics if topic.checked_at < asked_at]
            if outdated:
                note_check(outdated, states.values(), asked_at, answered_at)
            for topic in outdated:
                self._update_layout(topic, states[topic.name], streams_before, asked_at)
            streams = current_streams(topics)
            for topic in topics:
                self._advance_watermark(topic, states[topic.name], streams, asked_at)
            topic_rows.save(topics)
        if asked_at - self._transactions_checked_at >= _TRANSACTION_CHECK:
            self._transactions_checked_at = asked_at
            self._report_open_transactions([topic for topic in topics if not topic.problem], streams, asked_at)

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

    def _advance_watermark(
        self, topic: TopicRow, state: TopicState, streams: dict[PartitionId, StreamRow], asked_at: Micros
    ) -> None:
        """Add a sample, update the topic's lag, and move its watermark to the latest sample that is wholly stored."""
        samples = self._samples[topic.name, topic.incarnation]
        same_topic = not state.ends or state.kafka_id in ("", topic.kafka_id)
        if not state.problem and same_topic:
            samples.append(_Sample(asked_at, state.ends))
        if samples:
            topic.lag_records = _lag(topic.name, samples[-1], streams)
        while samples and not _lag(topic.name, samples[0], streams):
            topic.watermark = max(topic.watermark, samples.popleft().asked_at)
        if len(samples) > _MAX_SAMPLES:
            self._samples[topic.name, topic.incarnation] = deque(list(samples)[::2])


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
