"""Notices that a topic was made again, which the consumer does not: it goes on at its old offset in the new one."""

import time
from collections.abc import Collection, Mapping

from saga_monitor.kafka.cluster import Cluster

# Deleting a topic and making it again keeps its records away for longer than this.
_SILENCE_SECONDS = 0.25


class RecreationWatch:
    def __init__(self, cluster: Cluster, kafka_ids: Mapping[str, str]) -> None:
        self._cluster = cluster
        self._kafka_ids = {topic: kafka_id for topic, kafka_id in kafka_ids.items() if kafka_id}
        self._heard: dict[str, float] = {}
        self._recreated: set[str] = set()

    def recreated(self, heard: Collection[str]) -> set[str]:
        """The topics that are no longer the ones meant. Kafka is asked about those heard from after a silence."""
        quiet_since = time.monotonic() - _SILENCE_SECONDS
        watched = (self._kafka_ids.keys() & heard) - self._recreated
        if woken := [topic for topic in watched if self._heard.get(topic, quiet_since) <= quiet_since]:
            found = self._cluster.kafka_ids(woken)
            self._recreated |= {topic for topic in found if found[topic] != self._kafka_ids[topic]}
        self._heard |= dict.fromkeys(watched, time.monotonic())
        return self._recreated
