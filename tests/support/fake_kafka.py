"""A Kafka made of lists, for tests that drive the monitor's services in their own process."""

import json
from collections import Counter

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import MILLISECOND
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.kafka.producer import Delivered

PARTITIONS = 3


class FakeKafka:
    """Holds what a test produces until ingest takes it, and notes what the monitor sends.

    It stands in for both the cluster and the producer of an `OutboxDispatcher`.

    - `sent` has the records that the monitor has sent, and `sent_at` the time of each.
    - `on_send` plays the service that consumes them: it is called with each one, and may produce an answer.
    - `missing_topics` are those that the cluster says it does not have.
    """

    def __init__(self, clock):
        self.sent = []
        self.sent_at = []
        self.on_send = lambda record: None
        self.missing_topics = set()
        self._clock = clock
        self._unread = []
        self._offsets = Counter()

    def produce(self, topic, value, key=None, headers=(), partition=0):
        """Append a record, a millisecond from now, and return it. A value that is not bytes becomes JSON."""
        self._clock.now += MILLISECOND
        now = self._clock.now
        data = value if isinstance(value, bytes) else json.dumps(value).encode()
        self._offsets[topic] += 1
        record = Record(topic, partition, self._offsets[topic], now, key, data, tuple(headers), now // MILLISECOND)
        self._unread.append(record)
        return record

    def dead_letter(self, record, error="the provider is down", trace=""):
        """Copy a record to the topic `dead`, as a Spring consumer does when it gives up."""
        failure = {"original-topic": record.topic, "exception-message": error, "exception-stacktrace": trace}
        headers = [*record.headers, *((f"kafka_dlt-{name}", text.encode()) for name, text in failure.items())]
        self.produce("dead", record.value, record.key, headers)

    def take_unread(self):
        """Return the records produced since the last call."""
        unread, self._unread = self._unread, []
        return unread

    # The methods below are those that the monitor calls.

    def describe(self, names):
        return {name: TopicState([] if name in self.missing_topics else [0] * PARTITIONS) for name in names}

    def expect(self, topic, layout):
        pass

    def send(self, records, in_time):
        reports = {}
        for message_id, outgoing in records.items():
            self.sent.append(outgoing)
            self.sent_at.append(self._clock.now)
            partition = outgoing.partition or 0
            record = self.produce(outgoing.topic, outgoing.value, outgoing.key, outgoing.headers, partition)
            reports[message_id] = Delivered(record.partition, record.offset)
            self.on_send(record)
        return reports
