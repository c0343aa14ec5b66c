"""Keeps a list of the consumer groups that read each topic, so that a preview can say who would get an event again."""

from django.db.models import Max

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import SECOND
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.consumer_groups import readers_by_topic
from saga_monitor.services.definitions import ActiveDefinitions, group_id
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import DeadLetter, Saga, TopicConsumers
from saga_monitor.store.transactions import write_transaction

_MIN_INTERVAL = 5 * SECOND
_MAX_INTERVAL = 30 * SECOND
# On a cluster with many groups a refresh is slow. It is then kept to a tenth of the time.
_PAUSE_FACTOR = 10


class TopicConsumersTracker:
    """Asks the cluster for its groups, but only while there is something to send again."""

    def __init__(self, connection: Connection, cluster: Cluster) -> None:
        self._connection = connection
        self._cluster = cluster
        self._newest_letter_id = 0
        self._not_before = 0
        self._stale_at = 0

    def refresh(self, definitions: ActiveDefinitions) -> None:
        """List the groups again if the stored list is stale, or sooner if a new letter has come."""
        began = clock.now()
        if began < self._not_before:
            return
        newest_letter_id = DeadLetter.objects.aggregate(newest=Max("id"))["newest"] or 0
        if newest_letter_id == self._newest_letter_id and began < self._stale_at:
            return
        has_letters = DeadLetter.objects.filter(status__in=WAITING_STATUSES).exists()
        if not has_letters and not Saga.objects.filter(stuck=True).exists():
            return

        topics = _possible_destinations(definitions)
        readers, problem = readers_by_topic(self._connection, self._cluster, topics)
        self._newest_letter_id = newest_letter_id
        self._not_before = began + max(_MIN_INTERVAL, _PAUSE_FACTOR * (clock.now() - began))
        self._stale_at = began + _MAX_INTERVAL

        own_group = {group_id()}
        rows = []
        for topic in topics:
            groups = readers.get(topic, set()) - own_group
            rows.append(TopicConsumers(topic, sorted(map(escape, groups)), problem, began))
        with write_transaction():
            TopicConsumers.objects.bulk_create(
                rows, update_conflicts=True, update_fields=["groups", "problem", "checked_at"], unique_fields=["topic"]
            )


def _possible_destinations(definitions: ActiveDefinitions) -> list[str]:
    """List every topic that a retry or a re-send could go to."""
    orphans = DeadLetter.objects.filter(status__in=WAITING_STATUSES, saga__isnull=True)
    topics = {*definitions.catalog.topics, *orphans.values_list("original_topic", flat=True).distinct()}
    topics |= {source.retry_to for each in definitions.followed.values() for source in each.dead_letters}
    return sorted(topic for topic in topics if topic)
