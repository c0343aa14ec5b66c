"""Asks the cluster which topics exist, and where their partitions end."""

from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from saga_monitor.domain.record import PartitionId
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.end_offsets import EndOffsetReader

WIDE_PARTITIONS = 500
"""From this many partitions on, asking about all of them several times a second takes a noticeable part of a core."""

_TIMEOUT_SECONDS = 4
# The all-zero UUID in base 64, which a broker too old for topic ids gives.
_NO_TOPIC_ID = "A" * 22


@dataclass
class TopicState:
    """Holds what the cluster said of one topic."""

    ends: list[int] = field(default_factory=list)
    """The end offset of each partition. Empty where the topic does not exist, or there is a `problem`."""
    kafka_id: str = ""
    """The id that Kafka gave the topic. Empty where the broker gives none."""
    problem: str = ""
    reachable: bool = True
    """Whether Kafka answered, even if with an error."""
    forbidden: bool = False
    """Whether the monitor's Kafka user lacks the permission for it."""
    rejected: bool = False
    """Whether Kafka is there, but the monitor's sign-in or TLS failed."""


class Cluster:
    """Wraps an admin client. Kafka's errors come back as a topic's `problem`, and are not raised."""

    def __init__(self, connection: Connection, group_id: Callable[[], str] | None = None) -> None:
        """With the monitor's `group_id`, a wide cluster's end offsets are asked for in a cheaper way."""
        self._connection = connection
        self._group_id = group_id
        self._end_reader: EndOffsetReader | None = None
        config, self._diagnosis = connection.client_settings({})
        self.admin = AdminClient(config)
        self._has_controller = False

    def describe(self, names: Collection[str]) -> dict[str, TopicState]:
        """Return the state of each of these topics, with its end offsets."""
        if not names:
            return {}
        try:
            states = self._describe_topics(names)
        except KafkaException as error:
            return {name: self._failure_state(name, error.args[0]) for name in names}
        return self.with_present_ends(states)

    def with_present_ends(self, described: Mapping[str, TopicState]) -> dict[str, TopicState]:
        """Return these states with new end offsets. It notices no new partition, and no topic that was made again."""
        states = {name: replace(state, ends=list(state.ends)) for name, state in described.items()}
        partition_ids = [(name, partition) for name, state in states.items() for partition in range(len(state.ends))]
        ends = self._cheap_ends(partition_ids)
        for (name, partition), end in ends.items():
            states[name].ends[partition] = end
        if missing := [TopicPartition(*each) for each in partition_ids if each not in ends]:
            self._fill_end_offsets(missing, states)
        self.admin.poll(0)
        if not any(state.problem for state in states.values()):
            self._diagnosis.clear()
        return states

    def _cheap_ends(self, partition_ids: list[PartitionId]) -> dict[PartitionId, int]:
        """Return the ends that a second client gives, where the partitions are enough to be worth one."""
        if not self._group_id or len(partition_ids) < WIDE_PARTITIONS:
            return {}
        self._end_reader = self._end_reader or EndOffsetReader(self._connection, self._group_id())
        return self._end_reader.ends(partition_ids)

    def _describe_topics(self, names: Collection[str]) -> dict[str, TopicState]:
        """Return the state of each topic, with a zero in place of each partition's end offset."""
        if not self._has_controller:
            listing: Any = self.admin.list_topics(timeout=_TIMEOUT_SECONDS)
            self._has_controller = listing.controller_id in listing.brokers
            # librdkafka's mock cluster has no controller, so it describes no topic. Its own id is new at each start.
            if not self._has_controller and str(listing.cluster_id).startswith("mockCluster"):
                counts = {name: len(topic.partitions) for name, topic in listing.topics.items()}
                return {name: TopicState([0] * counts.get(name, 0), listing.cluster_id) for name in names}
        # By name, since a listing leaves out the topics that we may not read.
        futures = self.admin.describe_topics(TopicCollection(list(names)), request_timeout=_TIMEOUT_SECONDS)
        return {name: self._topic_state(name, futures[name]) for name in names}

    def _topic_state(self, name: str, future: Future[Any]) -> TopicState:
        try:
            topic = future.result()
        except KafkaException as error:
            missing = error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART
            return TopicState() if missing else self._failure_state(name, error.args[0])
        if any(partition.leader is None or partition.leader.id < 0 for partition in topic.partitions):
            return TopicState(problem=f"A partition of the topic {name} has no leader.")
        kafka_id = str(topic.topic_id or _NO_TOPIC_ID)
        return TopicState([0] * len(topic.partitions), "" if kafka_id == _NO_TOPIC_ID else kafka_id)

    def kafka_ids(self, names: Collection[str]) -> dict[str, str]:
        """Return the id that Kafka gave each topic at its creation, for those where it answers in time."""
        try:
            return {name: state.kafka_id for name, state in self._describe_topics(names).items() if state.kafka_id}
        except KafkaException:
            return {}
        finally:
            self.admin.poll(0)

    def _fill_end_offsets(self, partitions: list[TopicPartition], states: dict[str, TopicState]) -> None:
        """Put each partition's end offset into its topic's state, or replace that state with a problem."""
        # The end includes open transactions: a record behind one is in Kafka, and has not been read.
        futures = self.admin.list_offsets(
            {partition: OffsetSpec.latest() for partition in partitions},  # type: ignore[no-untyped-call]
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=_TIMEOUT_SECONDS,
        )
        for partition, future in futures.items():
            try:
                end = future.result().offset
            except KafkaException as error:
                states[partition.topic] = self._failure_state(partition.topic, error.args[0])
                continue
            if end < 0:
                states[partition.topic] = TopicState(problem=f"Kafka gives no end for the topic {partition.topic}.")
            elif not states[partition.topic].problem:
                states[partition.topic].ends[partition.partition] = end

    def stable_ends(self, partition_ids: Collection[PartitionId]) -> dict[PartitionId, int]:
        """Return the offset of each partition's first open transaction, or else its end, where Kafka answers."""
        futures = self.admin.list_offsets(
            {TopicPartition(*each): OffsetSpec.latest() for each in partition_ids},  # type: ignore[no-untyped-call]
            isolation_level=IsolationLevel.READ_COMMITTED,
            request_timeout=_TIMEOUT_SECONDS,
        )
        ends = {}
        for partition, future in futures.items():
            with suppress(KafkaException):
                ends[partition.topic, partition.partition] = future.result().offset
        return {partition_id: end for partition_id, end in ends.items() if end >= 0}

    def _failure_state(self, name: str, error: KafkaError) -> TopicState:
        # Polling delivers the client's error callbacks, which the diagnosis needs.
        self.admin.poll(0)
        # A broker's errors have positive codes, and the client's own have negative ones.
        answered = error.code() > 0
        problem = self._diagnosis.explain(error)
        forbidden = error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
        if answered:
            problem = f"Topic {name}: {problem}"
        return TopicState(
            problem=problem, reachable=answered, forbidden=forbidden, rejected=self._diagnosis.was_rejected()
        )
