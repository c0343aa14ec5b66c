"""Reads and moves the position of each stream, which says how far its partition is stored."""

from collections.abc import Collection
from typing import NamedTuple

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.times import Micros
from saga_monitor.store import sql, topic_rows
from saga_monitor.store.models import Stream
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.topic_rows import TopicRow


class StreamRow(NamedTuple):
    """Holds the columns of `models.Stream`, for a stream of the cluster."""

    pk: int
    topic: str
    partition: int
    incarnation: str
    position: int
    last_time: Micros | None


def lock_positions(stream_ids: Collection[int]) -> dict[int, tuple[int, Micros | None]]:
    """Lock these streams, and return the position and the last record's time of each, by its id."""
    where = f"{sql.among(Stream, 'id')} ORDER BY id"
    rows = sql.select(Stream, ("id", "position", "last_time"), where, list(stream_ids), lock="FOR UPDATE")
    return {id_: (position, last_time) for id_, position, last_time in rows}


def save_positions(positions: dict[int, tuple[int, Micros | None]]) -> None:
    """Store each stream's position and its last record's time. Lock the streams first."""
    sql.update(Stream, ("id", "position", "last_time"), [(id_, *values) for id_, values in positions.items()])


def watermarks(stream_ids: Collection[int]) -> dict[int, Micros]:
    """Return the watermark of each stream's topic, by its id. A dump's stream has none, nor has a replaced one."""
    where = f"source = ? AND {sql.among(Stream, 'id')}"
    rows = sql.select(Stream, ("id", "topic", "incarnation"), where, CLUSTER, list(stream_ids))
    topics = topic_rows.read({name for _, name, _ in rows}) if rows else []
    current = {(topic.name, topic.incarnation): topic.watermark for topic in topics}
    return {id_: current[name, incarnation] for id_, name, incarnation in rows if (name, incarnation) in current}


def progress_mark() -> tuple[int, ...]:
    """Return a few sums that change when a stream of the cluster is added or moves, without fetching the streams."""
    (sums,) = sql.select_expressions(Stream, "count(*), sum(id), sum(position)", "source = ?", CLUSTER)
    return tuple(int(each or 0) for each in sums)


def current_streams(topics: Collection[TopicRow]) -> dict[PartitionId, StreamRow]:
    """Return the cluster's streams of these topics' present incarnations."""
    incarnations = {topic.name: topic.incarnation for topic in topics}
    columns = ("id", "topic", "partition", "incarnation", "position", "last_time")
    where = f"source = ? AND {sql.among(Stream, 'topic')}"
    streams = map(StreamRow._make, sql.select(Stream, columns, where, CLUSTER, list(incarnations)))
    return {
        (stream.topic, stream.partition): stream
        for stream in streams
        if stream.incarnation == incarnations.get(stream.topic)
    }
