"""Asks the cluster which consumer groups read which topics."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import closing
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition

from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection

_TIMEOUT_SECONDS = 5
_MOST_GROUPS, _MOST_FAILURES = 300, 3


def readers_by_topic(
    connection: Connection, cluster: Cluster, topics: Collection[str]
) -> tuple[dict[str, set[str]], str]:
    """A group reads a topic that it has committed an offset of. Also says why there may be more."""
    admin: Any = cluster.admin
    readers: dict[str, set[str]] = defaultdict(set)
    try:
        listing = admin.list_consumer_groups(request_timeout=_TIMEOUT_SECONDS).result()
    except KafkaException:
        return readers, "The cluster did not list them."
    names, states = sorted(group.group_id for group in listing.valid), cluster.describe(topics)
    partitions = [TopicPartition(topic, number) for topic, state in states.items() for number in range(len(state.ends))]
    failures = 0
    for name in names[:_MOST_GROUPS] if partitions else ():
        try:
            for topic in _committed_topics(connection, name, partitions):
                readers[topic].add(name)
        except (KafkaException, ValueError):
            if (failures := failures + 1) == _MOST_FAILURES:
                break
    partial = failures or listing.errors or len(names) > _MOST_GROUPS or any(each.problem for each in states.values())
    return readers, "The cluster did not describe them all." if partial else ""


def _committed_topics(connection: Connection, group: str, partitions: list[TopicPartition]) -> set[str]:
    """The consumer never subscribes, so it neither joins the group nor commits.

    The admin client's calls about one group can abort the whole process when a broker restarts (librdkafka 4605).
    """
    config, _ = connection.client_settings({"group.id": group, "enable.auto.commit": False})
    with closing(Consumer(config)) as consumer:
        return {each.topic for each in consumer.committed(partitions, timeout=_TIMEOUT_SECONDS) if each.offset >= 0}
