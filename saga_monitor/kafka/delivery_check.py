"""Searches a topic for records that a dispatcher may have produced before it died."""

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

# A search that takes longer ends in doubt, so that it does not hold up the recovery of other messages.
_MAX_SEARCH_SECONDS = 300
_POLL_TIMEOUT_SECONDS = 10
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
    """What a search found."""

    found: dict[str, Delivered] = field(default_factory=dict)
    """By the value of each record's action header."""
    doubt: str = ""
    """Why a record that was not found may have been there all the same."""


class DeliveryCheck:
    """Reads a range of a topic, and picks out records by their action header."""

    def __init__(self, connection: Connection, cluster: Cluster, group_id: str) -> None:
        self._config, self._diagnosis = connection.client_settings({**_SETTINGS, "group.id": group_id})
        self._cluster = cluster

    def search(self, topic: str, starts: Sequence[int], ends: Sequence[int], actions: Collection[str]) -> SearchResult:
        """Read each partition from its start to its end. Raises `KafkaAwayError` where asking again may help."""
        starts = [*starts, *[0] * (len(ends) - len(starts))]
        if len(starts) != len(ends) or any(start > end for start, end in zip(starts, ends, strict=True)):
            return SearchResult(doubt=f"The topic {topic} was cut short or made again.")
        unread = {partition: start for partition, start in enumerate(starts) if start < ends[partition]}
        if not unread:
            return SearchResult()
        consumer = Consumer(self._config)
        try:
            consumer.assign([TopicPartition(topic, partition, start) for partition, start in unread.items()])
            result, seen = self._read(consumer, unread, ends, {action.encode() for action in actions})
            if not result.doubt and seen < sum(ends) - sum(starts):
                result.doubt = self._explain_holes(consumer, topic, starts)
        except KafkaException as error:
            raise KafkaUnavailableError(self._diagnosis.explain(error.args[0])) from None
        finally:
            consumer.close()
        return result

    def _read(
        self, consumer: Consumer, unread: dict[int, int], ends: Sequence[int], wanted: set[bytes]
    ) -> tuple[SearchResult, int]:
        """Read until all that is wanted is found, or the ends are reached. Also returns how many records were read."""
        result = SearchResult()
        seen = 0
        give_up = time.monotonic() + _MAX_SEARCH_SECONDS
        while unread and len(result.found) < len(wanted):
            message: Any = consumer.poll(_POLL_TIMEOUT_SECONDS)
            if message is None:
                raise KafkaUnavailableError("Kafka did not hand out the destination's records in time.")
            if time.monotonic() > give_up:
                return SearchResult(result.found, "The destination holds too many later records to search."), seen
            error = message.error()
            partition = message.partition()
            if error and error.code() in _FORBIDDEN:
                return SearchResult(result.found, self._diagnosis.explain(error)), seen
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if not error:
                if message.offset() < ends[partition]:
                    seen += 1
                for name, value in headers_of(message):
                    if name == ACTION_HEADER and value in wanted:
                        result.found[value.decode()] = Delivered(partition, message.offset())
            # An end-of-partition event carries the next offset, and a record its own.
            next_offset = message.offset() if error else message.offset() + 1
            if next_offset >= ends[partition]:
                unread.pop(partition, None)
        return result, seen

    def _explain_holes(self, consumer: Consumer, topic: str, starts: Sequence[int]) -> str:
        """Say why offsets that held no record may have held ours, or '' where they can only be transaction markers."""
        for partition, start in enumerate(starts):
            if consumer.get_watermark_offsets(TopicPartition(topic, partition), timeout=10)[0] > start:
                return f"Retention has removed records of {topic} since the send."
        resource = ConfigResource(ResourceType.TOPIC, topic)
        try:
            config = self._cluster.admin.describe_configs([resource], request_timeout=10)[resource].result()
        except KafkaException:
            return f"Some offsets of {topic} hold no record, and its configuration cannot be read."
        return f"Compaction may have removed it from {topic}." if "compact" in config["cleanup.policy"].value else ""
