"""Reads and writes topics as plain rows. They are read several times a second, for which the ORM is too slow."""

from collections.abc import Collection, Sequence

from msgspec import Struct
from msgspec.structs import astuple, replace

from saga_monitor.domain.times import Micros
from saga_monitor.store import sql
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import Topic


class TopicRow(Struct, gc=False):
    """Holds the columns of `models.Topic`, which explains each."""

    name: str
    kafka_id: str = ""
    incarnation: str = ""
    partitions: int = 0
    checked_at: Micros = 0
    watermark: Micros = 0
    lag_records: int = 0
    reachable: bool = False
    problem: str = ""
    read_problem: str = ""


_COLUMNS = TopicRow.__struct_fields__


def read(names: Collection[str], lock: str = "") -> list[TopicRow]:
    """Return those of these topics that are stored, in the order of their names."""
    rows = sql.select(Topic, _COLUMNS, f"{sql.among(Topic, 'name')} ORDER BY name", list(names), lock=lock)
    topics = [TopicRow(*values) for values in rows]
    for topic in topics:
        topic.reachable = bool(topic.reachable)
        topic.problem, topic.read_problem = unescape(topic.problem), unescape(topic.read_problem)
    return topics


def watermarks() -> dict[str, Micros]:
    """Return the watermark of every topic, by its name."""
    return dict(sql.select(Topic, ("name", "watermark"), "true"))


def lock_or_create(names: Collection[str]) -> list[TopicRow]:
    """Lock and return these topics, inserting those that are not stored yet."""
    topics = read(names, "FOR UPDATE")
    if len(topics) == len(names):
        return topics
    Topic.objects.bulk_create((Topic(name=name) for name in sorted(names)), ignore_conflicts=True)
    return read(names, "FOR UPDATE")


def save(topics: Sequence[TopicRow]) -> None:
    rows = [replace(topic, problem=escape(topic.problem), read_problem=escape(topic.read_problem)) for topic in topics]
    sql.update(Topic, _COLUMNS, list(map(astuple, rows)))
