"""Kafka's clients, set up so that a record is neither lost nor committed early."""

import logging
from collections.abc import Collection

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from participants.settings import SetupError

_PARTITIONS = 2
_PATIENCE = 30

_logger = logging.getLogger("participants.kafka")


def producer(address: str) -> Producer:
    return Producer(
        {
            "bootstrap.servers": address,
            "enable.idempotence": True,
            "partitioner": "murmur2_random",  # As Java's producer, so that a key has one partition for all.
            "message.timeout.ms": 10_000,  # The outbox tries again.
            "logger": _logger,
        }
    )


def consumer_group(service: str) -> str:
    """Each service reads in a group of its own, which its steps' definitions name as their `consumer`."""
    return f"participants.{service}"


def consumer(address: str, service: str) -> Consumer:
    return Consumer(
        {
            "bootstrap.servers": address,
            "group.id": consumer_group(service),
            "auto.offset.reset": "earliest",
            "enable.auto.offset.store": False,  # The relay stores an offset once its task is queued.
            "auto.commit.interval.ms": 1000,
            "session.timeout.ms": 10_000,
            "fetch.wait.max.ms": 250,
            "logger": _logger,
        }
    )


def create_topics(address: str, topics: Collection[str]) -> None:
    admin = AdminClient({"bootstrap.servers": address, "allow.auto.create.topics": True}, logger=_logger)
    try:
        cluster = admin.list_topics(timeout=_PATIENCE)
        missing = sorted(set(topics) - set(cluster.topics))
        if (cluster.cluster_id or "").startswith("mockCluster"):
            # librdkafka's in-process cluster has no admin API. It makes a topic when asked about it.
            for topic in missing:
                admin.list_topics(topic, timeout=_PATIENCE)
        elif missing:
            _create(admin, missing)
    except KafkaException as error:
        raise SetupError(f"Kafka at {address}: {error.args[0].str()}") from None


def _create(admin: AdminClient, topics: list[str]) -> None:
    for creation in admin.create_topics([NewTopic(topic, _PARTITIONS) for topic in topics]).values():
        error = creation.exception()
        if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
            raise error
