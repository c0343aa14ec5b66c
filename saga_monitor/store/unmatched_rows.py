"""Keeps count of what the stored unmatched records take, so that nobody has to scan them, and finds the samples."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros
from saga_monitor.store import record_rows, sql
from saga_monitor.store.columns import unescape
from saga_monitor.store.metrics import BYTES, ROWS, UNMATCHED_STORED, MetricDeltas
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.models.records import SAMPLE, UNMATCHED_OUTCOMES

# The bytes of a record's own key, value and packed headers, whether or not they are stored compressed.
_SIZE = 'coalesce(value_length, length(value), 0) + coalesce(length("key"), 0) + coalesce(length(headers), 0)'


def count_new(metrics: MetricDeltas, records: Iterable[Record]) -> None:
    """Add unmatched records or samples that are being inserted to the gauges."""
    for record in records:
        size = sum(len(part or b"") for part in (record.key, record.value, record_rows.pack_headers(record.headers)))
        _count(metrics, record.topic, size, 1)


def count_stored(metrics: MetricDeltas, ids: Collection[int], amount: int) -> list[tuple[int, str]]:
    """Lock the unmatched ones among these records, and add them to the gauges or, with -1, take them out.

    It returns the id and the topic of each.
    """
    if not ids:
        return []
    condition = f"{sql.among(StoredRecord, 'id')} ORDER BY id"
    expressions = f"id, stream_id, {_SIZE}, saga_id, outcome"
    locked = sql.select_expressions(StoredRecord, expressions, condition, list(ids), lock="FOR UPDATE")
    rows = [row for *row, saga_id, outcome in locked if saga_id is None and outcome in UNMATCHED_OUTCOMES]
    topics = _topics({stream_id for _, stream_id, _ in rows})
    for _, stream_id, size in rows:
        _count(metrics, topics[stream_id], size, amount)
    return [(id_, topics[stream_id]) for id_, stream_id, _ in rows]


def samples() -> dict[str, list[tuple[int, Micros]]]:
    """Return the id and the time of storing of each sample, by topic and newest first."""
    condition = "saga_id IS NULL AND outcome = ? ORDER BY id DESC"
    rows = sql.select(StoredRecord, ("id", "stream_id", "stored_at"), condition, SAMPLE)
    topics = _topics({stream_id for _, stream_id, _ in rows})
    by_topic = defaultdict(list)
    for id_, stream_id, stored_at in rows:
        by_topic[topics[stream_id]].append((id_, stored_at))
    return by_topic


def _count(metrics: MetricDeltas, topic: str, size: int, amount: int) -> None:
    metrics.count(UNMATCHED_STORED, topic, ROWS, amount)
    metrics.count(UNMATCHED_STORED, topic, BYTES, amount * size)


def _topics(stream_ids: set[int]) -> dict[int, str]:
    rows = sql.select(Stream, ("id", "topic"), sql.among(Stream, "id"), list(stream_ids)) if stream_ids else []
    return {id_: unescape(topic) for id_, topic in rows}
