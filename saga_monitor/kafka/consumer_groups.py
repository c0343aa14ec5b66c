"""Asks the cluster which consumer groups read which topics."""

from collections import defaultdict
from typing import Any

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException

from saga_monitor.kafka.cluster import Cluster

_TIMEOUT_SECONDS = 5
_MOST_GROUPS = 1000


def readers_by_topic(cluster: Cluster) -> tuple[dict[str, set[str]], str]:
    """A group reads a topic that it is assigned, or has committed an offset of. Also says why there may be more."""
    admin: Any = cluster.admin
    readers: dict[str, set[str]] = defaultdict(set)
    try:
        listing = admin.list_consumer_groups(request_timeout=_TIMEOUT_SECONDS).result()
    except KafkaException:
        return readers, "The cluster did not list them."
    names = sorted(group.group_id for group in listing.valid)
    problem = "The cluster did not list them all." if listing.errors or len(names) > _MOST_GROUPS else ""
    names = names[:_MOST_GROUPS]
    described = admin.describe_consumer_groups(names, request_timeout=_TIMEOUT_SECONDS) if names else {}
    committed = {
        name: admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(name)], request_timeout=_TIMEOUT_SECONDS)
        for name in names
    }
    for name in names:
        try:
            holdings = [member.assignment for member in described[name].result().members]
            holdings.append(committed[name][name].result())
        except KafkaException:
            problem = "The cluster did not describe them all."
            continue
        for holding in filter(None, holdings):
            for partition in holding.topic_partitions or ():
                readers[partition.topic].add(name)
    return readers, problem
