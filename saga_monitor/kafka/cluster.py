"""Asks the cluster which topics exist, and where their partitions end."""

from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from saga_monitor.kafka.connection import Connection

_TIMEOUT_SECONDS = 4
_NO_TOPIC_ID = "A" * 22


@dataclass
class TopicState:
    ends: list[int] = field(default_factory=list)
    """By partition. Empty where the topic does not exist, or there is a `problem`."""
    kafka_id: str = ""
    problem: str = ""
    reachable: bool = True
    forbidden: bool = False


class Cluster:
    def __init__(self, connection: Connection) -> None:
        config, self._diagnosis = connection.client_settings({})
        self.admin = AdminClient(config)
        self._has_controller = False

    def describe(self, names: Collection[str]) -> dict[str, TopicState]:
        if not names:
            return {}
        try:
            states = self._layouts(names)
        except KafkaException as error:
            return {name: self._failed(name, error.args[0]) for name in names}
        partitions = [TopicPartition(name, number) for name in names for number in range(len(states[name].ends))]
        if partitions:
            self._find_ends(partitions, states)
        self.admin.poll(0)
        if not any(state.problem for state in states.values()):
            self._diagnosis.clear()
        return states

    def _layouts(self, names: Collection[str]) -> dict[str, TopicState]:
        if not self._has_controller:
            listing: Any = self.admin.list_topics(timeout=_TIMEOUT_SECONDS)
            self._has_controller = listing.controller_id in listing.brokers
            # librdkafka's in-process cluster has none, so it describes no topic. It is new at each start.
            if not self._has_controller and str(listing.cluster_id).startswith("mockCluster"):
                counts = {name: len(topic.partitions) for name, topic in listing.topics.items()}
                return {name: TopicState([0] * counts.get(name, 0), listing.cluster_id) for name in names}
        # By name, since a listing leaves out the topics that we may not read.
        answers = self.admin.describe_topics(TopicCollection(list(names)), request_timeout=_TIMEOUT_SECONDS)
        return {name: self._layout(name, answers[name]) for name in names}

    def _layout(self, name: str, answer: Future[Any]) -> TopicState:
        try:
            topic = answer.result()
        except KafkaException as error:
            missing = error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART
            return TopicState() if missing else self._failed(name, error.args[0])
        if any(partition.leader is None or partition.leader.id < 0 for partition in topic.partitions):
            return TopicState(problem=f"A partition of the topic {name} has no leader.")
        kafka_id = str(topic.topic_id or _NO_TOPIC_ID)
        return TopicState([0] * len(topic.partitions), "" if kafka_id == _NO_TOPIC_ID else kafka_id)

    def kafka_ids(self, names: Collection[str]) -> dict[str, str]:
        """The id that Kafka gave each topic when it was made, where it says so in time."""
        try:
            return {name: state.kafka_id for name, state in self._layouts(names).items() if state.kafka_id}
        except KafkaException:
            return {}
        finally:
            self.admin.poll(0)

    def _find_ends(self, partitions: list[TopicPartition], states: dict[str, TopicState]) -> None:
        # Past open transactions: a record behind one is in Kafka, and has not been read.
        answers = self.admin.list_offsets(
            {partition: OffsetSpec.latest() for partition in partitions},  # type: ignore[no-untyped-call]
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=_TIMEOUT_SECONDS,
        )
        for partition, answer in answers.items():
            try:
                end = answer.result().offset
            except KafkaException as error:
                states[partition.topic] = self._failed(partition.topic, error.args[0])
                continue
            if end < 0:
                states[partition.topic] = TopicState(problem=f"Kafka gives no end for the topic {partition.topic}.")
            elif not states[partition.topic].problem:
                states[partition.topic].ends[partition.partition] = end

    def _failed(self, name: str, error: KafkaError) -> TopicState:
        self.admin.poll(0)
        answered = error.code() > 0
        problem = self._diagnosis.explain(error)
        forbidden = error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
        return TopicState([], "", f"Topic {name}: {problem}" if answered else problem, answered, forbidden)
