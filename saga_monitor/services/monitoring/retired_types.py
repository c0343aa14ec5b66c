"""Notices a retired saga type whose topics still have traffic, since nobody watches those sagas any more."""

from collections.abc import Collection
from typing import NamedTuple

from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.times import HOUR, Micros
from saga_monitor.kafka.cluster import Cluster
from saga_monitor.live.changes import Subject
from saga_monitor.live.publisher import publisher
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.monitoring.unassigned_records import stored_with_outcome
from saga_monitor.store import clock, record_rows, topic_rows
from saga_monitor.store.models import StoredDefinition
from saga_monitor.store.streams import current_streams
from saga_monitor.store.transactions import write_transaction

# A type is flagged for this long after its last record, so that a rare saga does not make its alert flap.
_FLAGGED_FOR = HOUR
# On a topic that other types still read, its records are looked for among this many of the latest unmatched ones.
_UNMATCHED_SAMPLE = 200


class RetiredTraffic(NamedTuple):
    saga_type: str
    last_seen: Micros


def retired_types(definitions: ActiveDefinitions) -> list[str]:
    """Name the retired saga types, leaving out the former names of one that is followed."""
    retired = definitions.known.keys() - definitions.followed.keys()
    return sorted(name for name in retired if definitions.present_name(name) == name)


def retired_with_traffic(definitions: ActiveDefinitions) -> list[RetiredTraffic]:
    """List the retired saga types that have had a record within the last hour, and that no type has replaced."""
    names = [name for name in retired_types(definitions) if not _is_replaced(definitions, definitions.definition(name))]
    if not names:
        return []
    rows = StoredDefinition.objects.filter(name__in=names, traffic_at__gte=clock.now() - _FLAGGED_FOR).order_by("name")
    return [RetiredTraffic(name, seen_at or 0) for name, seen_at in rows.values_list("name", "traffic_at")]


class RetiredTypeWatcher:
    """Looks for the retired types' traffic. It reads no topic: it asks where they end."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._last_unmatched = 0

    def refresh(self, definitions: ActiveDefinitions) -> None:
        names = retired_types(definitions)
        if not names:
            return
        unmatched_at = self._unmatched_records(definitions)
        for row in StoredDefinition.objects.filter(name__in=names, retired=True):
            unread = self._unread_records(_own_topics(definitions, definitions.definition(row.name)))
            has_grown = unread is not None and unread > row.unread_records
            seen_at = clock.now() if has_grown else unmatched_at.get(row.name)
            if seen_at is None and unread in (None, row.unread_records):
                continue
            with write_transaction():
                StoredDefinition.objects.filter(name=row.name, retired=True).update(
                    unread_records=row.unread_records if unread is None else unread,
                    traffic_at=max(seen_at or 0, row.traffic_at or 0) or None,
                )
            publisher.publish(subjects=[Subject.DEFINITIONS])

    def _unread_records(self, topics: Collection[str]) -> int | None:
        """Count the offsets of these topics that the store lacks, or return None while Kafka does not tell."""
        states = self._cluster.describe(topics)
        if any(state.problem for state in states.values()):
            return None
        streams = current_streams(topic_rows.read(topics))
        unread = 0
        for topic, state in states.items():
            for partition, end in enumerate(state.ends):
                stream = streams.get((topic, partition))
                unread += max(0, end - max(stream.position if stream else 0, 0))
        return unread

    def _unmatched_records(self, definitions: ActiveDefinitions) -> dict[str, Micros]:
        """Return when a new unmatched record was last stored that fits each retired type."""
        unmatched = stored_with_outcome("unmatched").filter(id__gt=self._last_unmatched)
        ids = list(unmatched.order_by("-id").values_list("id", flat=True)[:_UNMATCHED_SAMPLE])
        seen_at: dict[str, Micros] = {}
        for row in record_rows.each_by_id(ids):
            for event in definitions.with_retired.read(row.record).events:
                name = event.definition.name
                seen_at[name] = max(seen_at.get(name, 0), row.stored_at)
        self._last_unmatched = max(ids, default=self._last_unmatched)
        return seen_at


def _is_replaced(definitions: ActiveDefinitions, retired: Definition) -> bool:
    """Say whether all its topics are read, and one followed type takes every record that would be its signal."""
    if _own_topics(definitions, retired):
        return False
    signals = _signal_matches(retired)
    return any(
        all(any(_takes_all_of(match, signal) for match in matches) for signal in signals)
        for matches in map(_signal_matches, definitions.followed.values())
    )


def _signal_matches(definition: Definition) -> list[Match]:
    return [match for _, signal, match in definition.matches() if signal != "also"]


def _takes_all_of(wide: Match, narrow: Match) -> bool:
    asks_no_more = wide.where <= narrow.where and wide.has <= narrow.has and wide.lacks <= narrow.lacks
    return wide.topic == narrow.topic and asks_no_more


def _own_topics(definitions: ActiveDefinitions, retired: Definition) -> list[str]:
    return sorted(retired.topics - definitions.catalog.topics)
