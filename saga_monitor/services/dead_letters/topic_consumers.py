"""Keeps, for the previews, the consumer groups that an event would reach again."""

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

_SOONEST, _LATEST = 5 * SECOND, 30 * SECOND


def consumers_of(topic: str) -> TopicConsumers:
    return TopicConsumers.objects.filter(topic=topic).first() or TopicConsumers(
        topic, [], "They have not been listed yet."
    )


class TopicConsumersTracker:
    """It asks the cluster only while there is something to send again, and sooner when a letter has come."""

    def __init__(self, connection: Connection, cluster: Cluster) -> None:
        self._connection, self._cluster = connection, cluster
        self._newest_letter = self._soonest = self._latest = 0

    def refresh(self, definitions: ActiveDefinitions) -> None:
        began = clock.now()
        if began < self._soonest:
            return
        newest = DeadLetter.objects.aggregate(newest=Max("id"))["newest"] or 0
        if newest == self._newest_letter and began < self._latest:
            return
        waiting = DeadLetter.objects.filter(status__in=WAITING_STATUSES)
        if not (waiting.exists() or Saga.objects.filter(stuck=True).exists()):
            return
        catalog, own = definitions.catalog, group_id()
        topics = {
            *catalog.topics,
            *waiting.filter(saga__isnull=True).values_list("original_topic", flat=True).distinct(),
        }
        topics |= {source.retry_to for each in catalog.definitions.values() for source in each.dead_letters}
        names = sorted(filter(None, topics))
        readers, problem = readers_by_topic(self._connection, self._cluster, names)
        rest = 10 * (clock.now() - began)
        self._newest_letter, self._soonest, self._latest = newest, began + max(_SOONEST, rest), began + _LATEST
        rows = [TopicConsumers(name, sorted(map(escape, readers.get(name, set()) - {own})), problem) for name in names]
        with write_transaction():
            TopicConsumers.objects.bulk_create(
                rows, update_conflicts=True, update_fields=["groups", "problem"], unique_fields=["topic"]
            )
