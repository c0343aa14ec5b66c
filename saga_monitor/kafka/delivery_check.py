"""Looks in a topic for records that a sender may have written before it died."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import ConfigResource, ResourceType  # type: ignore[attr-defined]

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection, KafkaUnavailableError
from saga_monitor.kafka.producer import Delivered
from saga_monitor.kafka.reader import headers_of

_LONGEST_SECONDS = 300
_SILENCE_SECONDS = 10
_SETTINGS = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
    "isolation.level": "read_uncommitted",
    "fetch.queue.backoff.ms": 10,
    "queued.max.messages.kbytes": 8 << 10,
}
_FORBIDDEN = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)


@dataclass
class SearchResult:
    found: dict[str, Delivered] = field(default_factory=dict)
    doubt: str = ""
    """Why a record that was not found may have been there all the same."""


class DeliveryCheck:
    def __init__(self, connection: Connection, cluster: Cluster, group_id: str) -> None:
        self._config, self._diagnosis = connection.client_settings({**_SETTINGS, "group.id": group_id})
        self._cluster = cluster

    def search(self, topic: str, starts: Sequence[int], ends: Sequence[int], actions: Collection[str]) -> SearchResult:
        """Read each partition from its start to its end. Raises `KafkaAwayError` where asking again may help."""
        starts = [*starts, *[0] * (len(ends) - len(starts))]
        if len(starts) != len(ends) or any(start > end for start, end in zip(starts, ends, strict=True)):
            return SearchResult(doubt=f"The topic {topic} was cut short or made again.")
        unread = {number: start for number, start in enumerate(starts) if start < ends[number]}
        if not unread:
            return SearchResult()
        consumer = Consumer(self._config)
        try:
            consumer.assign([TopicPartition(topic, number, start) for number, start in unread.items()])
            search, seen = self._read(consumer, unread, ends, {action.encode() for action in actions})
            if not search.doubt and seen < sum(ends) - sum(starts):
                search.doubt = self._explain_holes(consumer, topic, starts)
        except KafkaException as error:
            raise KafkaUnavailableError(self._diagnosis.explain(error.args[0])) from None
        finally:
            consumer.close()
        return search

    def _read(
        self, consumer: Consumer, unread: dict[int, int], ends: Sequence[int], wanted: set[bytes]
    ) -> tuple[SearchResult, int]:
        search, seen, give_up = SearchResult(), 0, time.monotonic() + _LONGEST_SECONDS
        while unread and len(search.found) < len(wanted):
            message: Any = consumer.poll(_SILENCE_SECONDS)
            if message is None:
                raise KafkaUnavailableError("Kafka did not hand out the destination's records in time.")
            if time.monotonic() > give_up:
                return SearchResult(search.found, "The destination holds too many later records to search."), seen
            error, number = message.error(), message.partition()
            if error and error.code() in _FORBIDDEN:
                return SearchResult(search.found, self._diagnosis.explain(error)), seen
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if not error:
                seen += message.offset() < ends[number]
                for name, value in headers_of(message):
                    if name == ACTION_HEADER and value in wanted:
                        search.found[value.decode()] = Delivered(number, message.offset())
            if message.offset() + (not error) >= ends[number]:
                unread.pop(number, None)
        return search, seen

    def _explain_holes(self, consumer: Consumer, topic: str, starts: Sequence[int]) -> str:
        """Offsets with no record are transaction markers, unless retention or compaction has been at work."""
        for number, start in enumerate(starts):
            if consumer.get_watermark_offsets(TopicPartition(topic, number), timeout=10)[0] > start:
                return f"Retention has removed records of {topic} since the send."
        resource = ConfigResource(ResourceType.TOPIC, topic)
        try:
            config = self._cluster.admin.describe_configs([resource], request_timeout=10)[resource].result()
        except KafkaException:
            return f"Some offsets of {topic} hold no record, and its configuration cannot be read."
        return f"Compaction may have removed it from {topic}." if "compact" in config["cleanup.policy"].value else ""
