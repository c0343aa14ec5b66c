"""How far each partition is stored."""

from collections.abc import Collection
from typing import NamedTuple

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.store import sql
from saga_monitor.store.models import Stream
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.topic_rows import TopicRow


class StreamRow(NamedTuple):
    pk: int
    topic: str
    partition: int
    incarnation: str
    position: int
    last_time: Micros | None


def lock_positions(stream_ids: Collection[int]) -> dict[int, tuple[int, Micros | None]]:
    where = f"{sql.among(Stream, 'id')} ORDER BY id"
    rows = sql.select(Stream, ("id", "position", "last_time"), where, list(stream_ids), lock="FOR UPDATE")
    return {id_: (position, last_time) for id_, position, last_time in rows}


def save_positions(positions: dict[int, tuple[int, Micros | None]]) -> None:
    sql.update(Stream, ("id", "position", "last_time"), [(id_, *values) for id_, values in positions.items()])


def current_streams(topics: Collection[TopicRow]) -> dict[PartitionId, StreamRow]:
    """The cluster's streams of those topics' present incarnations."""
    incarnations = {topic.name: topic.incarnation for topic in topics}
    columns = ("id", "topic", "partition", "incarnation", "position", "last_time")
    streams = map(StreamRow._make, sql.select(Stream, columns, "source = ?", CLUSTER))
    return {(each.topic, each.partition): each for each in streams if each.incarnation == incarnations.get(each.topic)}
