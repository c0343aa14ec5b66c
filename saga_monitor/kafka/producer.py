"""The producer. It tells a send that failed from one that may have happened."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer

from saga_monitor.domain.record import Header
from saga_monitor.domain.times import MILLISECOND, SECOND
from saga_monitor.domain.values import MAX_VALUE_BYTES
from saga_monitor.kafka.connection import Connection

SEND_TIMEOUT = 8 * SECOND

_SETTINGS = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "message.timeout.ms": SEND_TIMEOUT // MILLISECOND,
    "request.timeout.ms": SEND_TIMEOUT // MILLISECOND,
    "message.max.bytes": 2 * MAX_VALUE_BYTES,
    # A broker refuses a whole batch for one record's fault.
    "batch.num.messages": 1,
    "linger.ms": 0,
}
_REFUSALS = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_TIMESTAMP,
    KafkaError.POLICY_VIOLATION,
}


class OutgoingRecord(NamedTuple):
    topic: str
    partition: int | None
    """None lets the key choose, as it would in Java's producer."""
    key: bytes | None
    value: bytes | None
    headers: tuple[Header, ...]


class Delivered(NamedTuple):
    partition: int
    offset: int


class Refused(NamedTuple):
    """Kafka does not have the record."""

    problem: str


class InDoubt(NamedTuple):
    problem: str


DeliveryReport = Delivered | Refused | InDoubt


class RetryProducer:
    def __init__(self, connection: Connection) -> None:
        self._config, self._diagnosis = connection.client_settings(_SETTINGS)
        self._producer: Producer | None = None
        self._layouts: dict[str, object] = {}

    def expect(self, topic: str, layout: object) -> None:
        """A producer remembers a topic's partitions, so it is replaced when they change."""
        if self._layouts.setdefault(topic, layout) != layout:
            self._layouts = {topic: layout}
            self.close()

    def send(self, records: Mapping[int, OutgoingRecord], in_time: Callable[[], bool]) -> dict[int, DeliveryReport]:
        """`in_time` is asked before each record: a process that was frozen must not send on an old claim."""
        if self._producer is None:
            self._producer = Producer(self._config)
        reports: dict[int, DeliveryReport] = dict.fromkeys(records, InDoubt("Kafka did not confirm the send in time."))

        def report(id_: int, error: KafkaError | None, message: Any) -> None:
            if error is None:
                reports[id_] = Delivered(message.partition(), message.offset())
            else:
                reports[id_] = (Refused if error.code() in _REFUSALS else InDoubt)(self._diagnosis.explain(error))

        for id_, record in records.items():
            if not in_time():
                break
            partition = -1 if record.partition is None else record.partition
            headers: Any = list(record.headers)
            try:
                self._producer.produce(
                    record.topic, record.value, record.key, partition, partial(report, id_), headers=headers
                )
            except KafkaException as error:
                reports[id_] = Refused(f"Kafka's client refused the record: {error.args[0].str()}")
            except BufferError:
                break
        try:
            self._producer.flush(SEND_TIMEOUT / SECOND + 1)
        except KafkaException:
            self.close()
        result = dict(reports)
        if not all(isinstance(each, Delivered) for each in result.values()):
            self.close()
        return result

    def close(self) -> None:
        """Drop whatever is still queued, so that nothing goes out after it was given up."""
        producer, self._producer = self._producer, None
        if producer is not None:
            producer.purge(blocking=False)
