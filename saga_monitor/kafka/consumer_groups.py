"""Asks the cluster which consumer groups it has, and what offsets they have committed."""

import threading
from collections import deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import Consumer, ConsumerGroupState, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AclOperation  # type: ignore[attr-defined]

from saga_monitor.domain.record import PartitionId
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.kafka.connection import Connection

_TIMEOUT_SECONDS = 3
_THREADS = 4
# A client has a thread for each broker that it knows, so only so many stay open.
_MAX_OPEN_CLIENTS = 50
# A client that cannot reach Kafka queues an error for each attempt. No more than these are looked at in one go.
_MAX_QUEUED_ERRORS = 100
_HAS_MEMBERS = {
    ConsumerGroupState.STABLE: True,
    ConsumerGroupState.PREPARING_REBALANCING: True,
    ConsumerGroupState.COMPLETING_REBALANCING: True,
    ConsumerGroupState.EMPTY: False,
    ConsumerGroupState.DEAD: False,
}

MAY_BE_HIDDEN = "ACLs may hide consumer groups, because the monitor's Kafka user lacks Describe on the cluster."
FORBIDDEN = "The monitor's Kafka user lacks Describe on the group."
_CANNOT_LIST = "This cluster cannot list its consumer groups."
_NOT_ALL_LISTED = "The cluster did not list all of its consumer groups."
_NO_ANSWER = "The group's coordinator did not answer."


class GroupListing(NamedTuple):
    """The consumer groups that the cluster shows to the monitor."""

    has_members: Mapping[str, bool | None]
    """By the group's name. None where the broker gives no state."""
    problem: str = ""
    """Why the cluster may have other groups."""


class CommittedOffsets(NamedTuple):
    """The answer to one request for a group's offsets."""

    group: str
    offsets: Mapping[PartitionId, int]
    """Those of the partitions asked about on which the group has committed one."""
    problem: str = ""


def list_groups(cluster: Cluster, topics: Collection[TopicState]) -> GroupListing:
    """List the groups. `topics` is what the cluster has just said of some topics. Kafka's errors are not raised."""
    if any(topic.kafka_id.startswith("mockCluster") for topic in topics):
        return GroupListing({}, _CANNOT_LIST)
    admin: Any = cluster.admin
    listed = admin.list_consumer_groups(request_timeout=_TIMEOUT_SECONDS)
    described = admin.describe_cluster(include_authorized_operations=True, request_timeout=_TIMEOUT_SECONDS)
    try:
        listing = listed.result(2 * _TIMEOUT_SECONDS)
    except (KafkaException, TimeoutError):
        return GroupListing({}, _NOT_ALL_LISTED)
    has_members = {group.group_id: _HAS_MEMBERS.get(group.state) for group in listing.valid}
    if listing.errors:
        return GroupListing(has_members, _NOT_ALL_LISTED)
    # Without Describe on the cluster, Kafka leaves out the groups that we may not describe, and reports no error.
    try:
        operations = described.result(_TIMEOUT_SECONDS).authorized_operations or ()
    except (KafkaException, TimeoutError):
        return GroupListing(has_members, "The cluster did not say whether the monitor may see every consumer group.")
    sees_all = AclOperation.DESCRIBE in operations or AclOperation.ALL in operations
    return GroupListing(has_members, "" if sees_all else MAY_BE_HIDDEN)


class OffsetFetcher:
    """Fetches groups' committed offsets on threads of its own, so that a slow coordinator holds up no caller.

    It uses a consumer with the group's id that never subscribes, and so neither joins the group nor commits. The admin
    client's calls about one group can abort the whole process when a broker restarts (librdkafka 4605).
    """

    def __init__(self, connection: Connection, *, keep_clients: bool) -> None:
        """With `keep_clients`, a group's client stays open for the next request."""
        self._connection = connection
        self._max_open_clients = _MAX_OPEN_CLIENTS if keep_clients else 0
        self._changed = threading.Condition()
        """Guards all that follows."""
        self._requests: deque[tuple[str, Collection[PartitionId]]] = deque()
        self._answers: list[CommittedOffsets] = []
        self._idle_clients: dict[str, Consumer] = {}
        self._threads = 0

    def request(self, group: str, partitions: Collection[PartitionId]) -> None:
        """Ask for a group's offsets on these partitions. `collect` gives the answer."""
        with self._changed:
            self._requests.append((group, partitions))
            if self._threads < _THREADS:
                threading.Thread(target=self._work, name="group offsets", daemon=True).start()
                self._threads += 1

    def collect(self, wait_seconds: float) -> list[CommittedOffsets]:
        """Wait at most that long for every request to be answered, and return the answers that have come."""
        with self._changed:
            self._changed.wait_for(lambda: not self._threads, wait_seconds)
            answers, self._answers = self._answers, []
        return answers

    def keep_only(self, groups: Collection[str]) -> None:
        """Close the clients of all other groups."""
        with self._changed:
            unused = [self._idle_clients.pop(group) for group in list(self._idle_clients) if group not in groups]
        for client in unused:
            _close(client)

    def close(self) -> None:
        """Drop the requests that have not begun, let the others end, and close every client."""
        with self._changed:
            self._requests.clear()
        self.collect(_TIMEOUT_SECONDS + 1)
        self.keep_only(())

    def _work(self) -> None:
        while True:
            with self._changed:
                if not self._requests:
                    self._threads -= 1
                    self._changed.notify_all()
                    return
                group, partitions = self._requests.popleft()
            try:
                answer = self._fetch(group, partitions)
            except Exception as error:
                # Such as a name that the client refuses. Every request must get its answer.
                answer = CommittedOffsets(group, {}, f"The Kafka client could not ask for the offsets: {error}")
            with self._changed:
                self._answers.append(answer)

    def _fetch(self, group: str, partitions: Collection[PartitionId]) -> CommittedOffsets:
        with self._changed:
            client = self._idle_clients.pop(group, None)
        if client is None:
            config, _ = self._connection.client_settings({"group.id": group, "enable.auto.commit": False})
            client = Consumer(config)
        answer = _committed_offsets(client, group, partitions)
        with self._changed:
            # After a failure the next request gets a new client, which looks for the coordinator again.
            if not answer.problem and len(self._idle_clients) < self._max_open_clients:
                self._idle_clients[group] = client
                return answer
        _close(client)
        return answer


def _committed_offsets(client: Consumer, group: str, partitions: Collection[PartitionId]) -> CommittedOffsets:
    try:
        found = client.committed([TopicPartition(*partition) for partition in partitions], timeout=_TIMEOUT_SECONDS)
    except KafkaException as error:
        is_forbidden = KafkaError.GROUP_AUTHORIZATION_FAILED in {error.args[0].code(), *_take_error_codes(client)}
        return CommittedOffsets(group, {}, FORBIDDEN if is_forbidden else _NO_ANSWER)
    _take_error_codes(client)
    for each in found:
        if each.error:
            return CommittedOffsets(group, {}, f"Kafka gave no offset for the topic {each.topic}: {each.error.str()}")
    return CommittedOffsets(group, {(each.topic, each.partition): each.offset for each in found if each.offset >= 0})


def _take_error_codes(client: Consumer) -> set[int]:
    """Empty the client's queue of events, which would otherwise grow, and return the codes of its errors."""
    errors = (message.error() for message in client.consume(_MAX_QUEUED_ERRORS, 0))
    return {error.code() for error in errors if error}


def _close(client: Consumer) -> None:
    with suppress(KafkaException):
        client.close()
