"""Asks where thousands of partitions end, for an eighth of the CPU time that the admin client takes."""

from collections.abc import Sequence

from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from saga_monitor.domain.record import PartitionId
from saga_monitor.kafka.connection import Connection

_TIMEOUT_SECONDS = 2
# The client's work for one request grows with the square of its partitions.
_PARTITIONS_A_REQUEST = 300
_MAX_QUEUED_ERRORS = 100


class EndOffsetReader:
    """Wraps a consumer that never subscribes, and so neither joins its group nor commits."""

    def __init__(self, connection: Connection, group_id: str) -> None:
        # The end includes open transactions: a record behind one is in Kafka, and has not been read.
        settings = {"group.id": group_id, "enable.auto.commit": False, "isolation.level": "read_uncommitted"}
        self._consumer = Consumer(connection.client_settings(settings)[0])

    def ends(self, partition_ids: Sequence[PartitionId]) -> dict[PartitionId, int]:
        """Return the end offsets that Kafka gives. It stops at a request that fails, and explains no error."""
        ends = {}
        try:
            for start in range(0, len(partition_ids), _PARTITIONS_A_REQUEST):
                chunk = partition_ids[start : start + _PARTITIONS_A_REQUEST]
                # In place of a time, Kafka takes this value to mean the latest offset.
                latest = [TopicPartition(topic, partition, OFFSET_END) for topic, partition in chunk]
                for found in self._consumer.offsets_for_times(latest, timeout=_TIMEOUT_SECONDS):
                    if found.offset >= 0 and not found.error:
                        ends[found.topic, found.partition] = found.offset
            # The client's queue of errors would otherwise grow.
            self._consumer.consume(_MAX_QUEUED_ERRORS, 0)
        except KafkaException:
            pass
        return ends
