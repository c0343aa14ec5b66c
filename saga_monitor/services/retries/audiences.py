"""Keeps, for the previews, the consumer groups that an event would reach again."""

from django.db.models import Max

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import SECOND
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.consumer_groups import readers_by_topic
from saga_monitor.services.definitions import group_id, in_force
from saga_monitor.store import clock
from saga_monitor.store.columns import escape
from saga_monitor.store.models import Audience, DeadLetter, Saga
from saga_monitor.store.transactions import writing

_SOONEST, _LATEST = 5 * SECOND, 30 * SECOND


def audience_of(topic: str) -> Audience:
    return Audience.objects.filter(topic=topic).first() or Audience(topic, [], "They have not been listed yet.")


class AudienceSurvey:
    """It asks the cluster only while there is something to send again, and sooner when a letter has come."""

    def __init__(self, connection: Connection, cluster: Cluster) -> None:
        self._connection, self._cluster = connection, cluster
        self._newest_letter = self._soonest = self._latest = 0

    def survey(self) -> None:
        began = clock.now()
        if began < self._soonest:
            return
        newest = DeadLetter.objects.aggregate(newest=Max("id"))["newest"] or 0
        if newest == self._newest_letter and began < self._latest:
            return
        waiting = DeadLetter.objects.filter(status__in=WAITING_STATUSES)
        if not (waiting.exists() or Saga.objects.filter(stuck=True).exists()):
            return
        catalog, own = in_force().catalog, group_id()
        topics = {
            *catalog.topics,
            *waiting.filter(saga__isnull=True).values_list("original_topic", flat=True).distinct(),
        }
        topics |= {source.retry_to for each in catalog.definitions.values() for source in each.dead_letters}
        names = sorted(filter(None, topics))
        readers, problem = readers_by_topic(self._connection, self._cluster, names)
        rest = 10 * (clock.now() - began)
        self._newest_letter, self._soonest, self._latest = newest, began + max(_SOONEST, rest), began + _LATEST
        rows = [Audience(name, sorted(map(escape, readers.get(name, set()) - {own})), problem) for name in names]
        with writing():
            Audience.objects.bulk_create(
                rows, update_conflicts=True, update_fields=["groups", "problem"], unique_fields=["topic"]
            )
