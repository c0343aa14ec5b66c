"""Notices that a topic was deleted and created again. The consumer does not: it goes on at its old offset."""

import time
from collections.abc import Collection, Mapping

from saga_monitor.kafka.cluster import Cluster

# Deleting a topic and creating it again stops its records for longer than this.
_SILENCE_SECONDS = 0.25


class RecreationWatch:
    """Compares the ids of topics with those that they had when reading began."""

    def __init__(self, cluster: Cluster, kafka_ids: Mapping[str, str]) -> None:
        self._cluster = cluster
        self._kafka_ids = {topic: kafka_id for topic, kafka_id in kafka_ids.items() if kafka_id}
        self._last_record_at: dict[str, float] = {}
        self._recreated: set[str] = set()

    def recreated(self, active_topics: Collection[str]) -> set[str]:
        """Note the topics that records just came from, and return all that are known to have been recreated.

        Kafka is asked only about a topic whose records follow a silence, so steady traffic costs no requests.
        """
        cutoff = time.monotonic() - _SILENCE_SECONDS
        watched = (self._kafka_ids.keys() & active_topics) - self._recreated
        after_silence = [topic for topic in watched if self._last_record_at.get(topic, cutoff) <= cutoff]
        if after_silence:
            present_ids = self._cluster.kafka_ids(after_silence)
            self._recreated |= {topic for topic, kafka_id in present_ids.items() if kafka_id != self._kafka_ids[topic]}
        self._last_record_at |= dict.fromkeys(watched, time.monotonic())
        return self._recreated
