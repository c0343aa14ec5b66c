"""How far the topics have been read. No saga is judged, and nothing is sent, by a later time than that."""

import logging
from collections import defaultdict, deque
from collections.abc import Collection, Iterable

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import MILLISECOND, Micros
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import clock, sql, topic_rows
from saga_monitor.store.models import Rebuild, Stream, Topic
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.streams import StreamRow, current_streams
from saga_monitor.store.topic_rows import TopicRow
from saga_monitor.store.transactions import write_transaction


def types_being_rebuilt() -> list[str]:
    # Every page and every sweep asks, and the ORM takes longer over a query than the store does.
    if not sql.exists(Rebuild, "rematch"):
        return []
    return [name for rebuild in Rebuild.objects.filter(rematch=True) for name in rebuild.types]


class Watermarks:
    """Make it before the transaction that relies on it, which then sees every record up to these times."""

    def __init__(self, definitions: ActiveDefinitions) -> None:
        self._definitions = definitions.followed
        self._watermarks: dict[str, Micros] = dict(sql.select(Topic, ("name", "watermark"), "true"))
        self._rebuilding = types_being_rebuilt()

    def of_type(self, saga_type: str) -> Micros:
        """Zero for a type that is not followed, or whose sagas are being rebuilt."""
        if saga_type in self._rebuilding or saga_type not in self._definitions:
            return 0
        return self.of_topics(self._definitions[saga_type].topics)

    def of_topics(self, topics: Iterable[str]) -> Micros:
        return min((self._watermarks.get(topic, 0) for topic in topics), default=0)

    def of_letter(self, saga_type: str, source_topic: str) -> Micros:
        return self.of_type(saga_type) if saga_type in self._definitions else self.of_topics([source_topic])


log = logging.getLogger(__name__)

_MOST_SAMPLES = 256
# Twice the time from one survey to the next.
_TAKEOVER = 700 * MILLISECOND


class WatermarkTracker:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._samples: dict[tuple[str, str], deque[tuple[Micros, list[int]]]] = defaultdict(deque)
        self._logged: set[str] = set()
        self._asked_at = 0

    def refresh(self, names: Collection[str]) -> None:
        # Read before the cluster is asked, so that a position past an end offset cannot be mere progress.
        known = topic_rows.read(names)
        if len(known) == len(names) and all(map(self._is_in_other_hands, known)):
            return
        earlier = current_streams(known)
        asked_at = self._asked_at = clock.now()
        states = self._cluster.describe(names)
        self._log_problems({state.problem for state in states.values() if state.problem})
        with write_transaction():
            topics = topic_rows.lock_or_create(names)
            # Another process may have asked later than this one.
            outdated = [topic for topic in topics if topic.checked_at < asked_at]
            for topic in outdated:
                self._note_layout(topic, states[topic.name], earlier, asked_at)
            streams = current_streams(topics)
            for topic in topics:
                self._note_progress(topic, states[topic.name], streams, asked_at)
            topic_rows.save(topics)

    def _is_in_other_hands(self, topic: TopicRow) -> bool:
        """One process surveys for all, for as long as it does so in time and Kafka answers it."""
        age = clock.now() - topic.checked_at
        return topic.checked_at > self._asked_at and 0 <= age < _TAKEOVER and not topic.problem

    def _log_problems(self, problems: set[str]) -> None:
        """Each once, however long it lasts and however many topics have it."""
        for problem in sorted(problems - self._logged):
            log.warning("%s", problem)
        if self._logged and not problems:
            log.info("Kafka answers for every topic again")
        self._logged = self._logged | problems if problems else set()

    def _note_layout(
        self, topic: TopicRow, state: TopicState, earlier: dict[PartitionId, StreamRow], now: Micros
    ) -> None:
        topic.checked_at, topic.reachable, topic.problem = now, state.reachable, state.problem
        if state.problem:
            return
        layout = topic.incarnation, topic.partitions
        topic.partitions = len(state.ends)
        if not state.ends:
            return
        streams = [earlier.get((topic.name, number)) for number in range(len(state.ends))]
        if not topic.incarnation:
            topic.incarnation = state.kafka_id or "first"
        elif state.kafka_id and topic.kafka_id and state.kafka_id != topic.kafka_id:
            topic.incarnation = state.kafka_id
        elif any(
            stream and stream.incarnation == topic.incarnation and stream.position > end
            for stream, end in zip(streams, state.ends, strict=True)
        ):
            topic.incarnation = f"{state.kafka_id}@{now}"
        topic.kafka_id = state.kafka_id or topic.kafka_id
        if layout[0] and layout[0] != topic.incarnation:
            log.warning("The topic %s was made again or cut short: reading it from its beginning", topic.name)
        if layout != (topic.incarnation, topic.partitions):
            place = {"source": CLUSTER, "topic": topic.name, "incarnation": topic.incarnation}
            new = (Stream(partition=number, **place) for number in range(topic.partitions))
            Stream.objects.bulk_create(new, ignore_conflicts=True)

    def _note_progress(
        self, topic: TopicRow, state: TopicState, streams: dict[PartitionId, StreamRow], asked_at: Micros
    ) -> None:
        samples = self._samples[topic.name, topic.incarnation]
        same_topic = not state.ends or state.kafka_id in ("", topic.kafka_id)
        if not state.problem and same_topic:
            samples.append((asked_at, state.ends))

        def lag(ends: list[int]) -> int:
            found = (streams.get((topic.name, number)) for number in range(len(ends)))
            return sum(
                max(0, end - max(each.position if each else 0, 0)) for each, end in zip(found, ends, strict=True)
            )

        if samples:
            topic.lag_records = lag(samples[-1][1])
        while samples and not lag(samples[0][1]):
            topic.watermark = max(topic.watermark, samples.popleft()[0])
        if len(samples) > _MOST_SAMPLES:
            self._samples[topic.name, topic.incarnation] = deque(list(samples)[::2])
