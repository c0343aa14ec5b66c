"""A Kafka made of lists, for tests that drive the monitor's services in their own process."""

import json
from collections import Counter, defaultdict, deque

from saga_monitor.domain.consumer_groups import PartitionProgress
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import MILLISECOND, SECOND
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.kafka.producer import Delivered

PARTITIONS = 3


class FakeConsumerGroup:
    """A service's consumer group. It begins at the end of its topics, and hands each later record to `handle`.

    - `running`: set it to False to stop the service.
    - `per_poll` is the most records that it handles in one poll. A low number makes it lag.
    - `blocked` are the numbers of the partitions on which it makes no progress.
    - `commit_delay` is how far its commits trail its work.
    - `visible`: set it to False for a group that the monitor may not describe.
    - `handled` has the records that it has read.
    """

    def __init__(self, kafka, clock, name, topics, handle):
        self.name = name
        self.topics = topics
        self.handle = handle
        self.running = True
        self.per_poll = None
        self.blocked = set()
        self.commit_delay = SECOND
        self.visible = True
        self.handled = []
        self.unread = []
        self._kafka = kafka
        self._clock = clock
        self._committed = {(topic, each): kafka.end(topic, each) for topic in topics for each in range(PARTITIONS)}
        self._uncommitted = deque()
        self._stalled_since = {}

    def poll(self):
        """Handle the records that wait, and commit the work that is old enough."""
        within_reach = [record for record in self.unread if self.running and record.partition not in self.blocked]
        for record in within_reach[: self.per_poll]:
            self.unread.remove(record)
            self.handled.append(record)
            self.handle(record)
            self._uncommitted.append((self._clock.now, record))
        while self._uncommitted and self._uncommitted[0][0] + self.commit_delay <= self._clock.now:
            _, record = self._uncommitted.popleft()
            self._committed[record.topic, record.partition] = record.offset + 1
            self._stalled_since.pop((record.topic, record.partition), None)

    def progress(self):
        """Return a `PartitionProgress` for each partition, by topic."""
        by_topic = defaultdict(list)
        for (topic, partition), committed in self._committed.items():
            end = self._kafka.end(topic, partition)
            stalled_since = (
                self._stalled_since.setdefault((topic, partition), self._clock.now) if committed < end else None
            )
            by_topic[topic].append(PartitionProgress(committed, end, stalled_since))
        return by_topic


class FakeKafka:
    """Holds what a test produces until ingest takes it, and notes what the monitor sends.

    It stands in for both the cluster and the producer of an `OutboxDispatcher`.

    - `sent` has the records that the monitor has sent, and `sent_at` the time of each.
    - `on_send` plays the service that consumes them: it is called with each one, and may produce an answer.
    - `missing_topics` are those that the cluster says it does not have.
    - `groups` are the consumer groups. With none, the monitor cannot tell whether a record was read.
    """

    def __init__(self, clock):
        self.sent = []
        self.sent_at = []
        self.on_send = lambda record: None
        self.missing_topics = set()
        self.groups = []
        self._clock = clock
        self._unread = []
        self._offsets = Counter()
        self._ends = Counter()

    def add_group(self, name, topics, handle=lambda record: None):
        """Start a `FakeConsumerGroup`, and return it."""
        group = FakeConsumerGroup(self, self._clock, name, topics, handle)
        self.groups.append(group)
        return group

    def end(self, topic, partition):
        """Return the offset after the partition's last record. A topic's partitions share one count of offsets."""
        return self._ends[topic, partition]

    def produce(self, topic, value, key=None, headers=(), partition=0, *, behind=0):
        """Append a record, a millisecond from now, and return it. A value that is not bytes becomes JSON.

        `behind` is how far its producer's clock runs behind.
        """
        self._clock.now += MILLISECOND
        now = self._clock.now - behind
        data = value if isinstance(value, bytes) else json.dumps(value).encode()
        self._offsets[topic] += 1
        record = Record(topic, partition, self._offsets[topic], now, key, data, tuple(headers), now // MILLISECOND)
        self._unread.append(record)
        self._ends[topic, partition] = record.offset + 1
        for group in self.groups:
            if topic in group.topics:
                group.unread.append(record)
        return record

    def read_again(self, record):
        """Hand a record to the monitor once more, as when it begins to follow that record's topic."""
        self._unread.append(record)

    def dead_letter(self, record, error="the provider is down", trace="", *, names_origin=False, behind=0):
        """Copy a record to the topic `dead`, as a Spring consumer does when it gives up.

        With `names_origin`, the letter also gives the record's partition and offset.
        """
        failure = {"original-topic": record.topic, "exception-message": error, "exception-stacktrace": trace}
        if names_origin:
            failure |= {"original-partition": str(record.partition), "original-offset": str(record.offset)}
        headers = [*record.headers, *((f"kafka_dlt-{name}", text.encode()) for name, text in failure.items())]
        self.produce("dead", record.value, record.key, headers, behind=behind)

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
