"""librdkafka's in-process cluster, which speaks Kafka's protocol to any client and needs no Java."""

import logging
from typing import Self

from confluent_kafka import Producer


class MockKafka:
    """Runs a mock cluster for the length of a `with` block.

    The cluster picks its own port and keeps no data, so it cannot be restarted.
    """

    address: str

    def __enter__(self) -> Self:
        # The cluster lives as long as the client that made it.
        self._owner = Producer({"test.mock.num.brokers": 1, "logger": logging.getLogger(__name__)})
        (broker,) = self._owner.list_topics(timeout=60).brokers.values()
        self.address = f"{broker.host}:{broker.port}"
        return self

    def __exit__(self, *_: object) -> None:
        del self._owner

    def create_topics(self, *names: str) -> None:
        """Create topics of 4 partitions. The cluster has no admin API, but makes a topic when asked about it."""
        for name in names:
            self._owner.list_topics(name, timeout=60)
