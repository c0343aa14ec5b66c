"""Finds stored records by their topic, partition and offset, and the dead letters that await one.

No index covers a record's position, because every record would pay for it and few are ever looked up. A letter's
original is stored close to the letter, so the table is searched outwards from there, by its primary key.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping

from django.db.models import Max, Min

from saga_monitor.domain.record import PartitionId, RecordPosition
from saga_monitor.store import metrics, record_rows, sql
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.models.records import CLUSTER, SAMPLE
from saga_monitor.store.record_rows import RecordRow

# How far a search first looks to each side, in rows: two full batches. Each further look goes twice as far.
_FIRST_REACH = 10_000
# This keeps each query short on a large table.
_MAX_REACH = 500_000
# SQLite limits the depth of a condition.
_RANGES_PER_QUERY = 200


def streams_of(partitions: Collection[PartitionId]) -> list[Stream]:
    """Return the streams of these partitions, of every source and incarnation, oldest first."""
    streams = Stream.objects.filter(topic__in={topic for topic, _ in partitions}).order_by("id")
    return [stream for stream in streams if (stream.topic, stream.partition) in partitions]


def in_sagas(saga_ids: Collection[int], positions: Collection[RecordPosition]) -> list[RecordRow]:
    """Skim those records of these sagas that are at these positions."""
    if not saga_ids:
        return []
    condition = f"{sql.among(StoredRecord, 'saga_id')} AND saga_id IS NOT NULL AND {sql.among(StoredRecord, 'offset')}"
    rows = record_rows.skim(condition, list(saga_ids), [offset for _, _, offset in positions])
    return [row for row in rows if row.record.position in positions]


def search(
    wanted: set[RecordPosition],
    consider: Callable[[list[RecordRow]], set[RecordPosition]],
    *,
    near: int,
    imported: bool,
) -> None:
    """Skim the records at some positions for `consider`, which returns the positions that it still wants.

    The search starts at the row `near`. `imported` says that the positions may be a dump's, and not the cluster's.
    """
    streams = streams_of({(topic, partition) for topic, partition, _ in wanted})
    unseen = {
        (stream.pk, offset): (topic, partition, offset)
        for stream in streams
        for topic, partition, offset in wanted
        if (topic, partition) == (stream.topic, stream.partition)
    }
    if not unseen:
        return
    discarding = {topic for _, topic, _, _ in metrics.read_counters([metrics.UNMATCHED_DISCARDED])}
    thinned = {stream.pk for stream in streams if stream.topic in discarding}
    for number, id_ranges in enumerate(_ranges_around(near)):
        if number == 1:
            unseen = _without_hopeless(unseen, streams, imported)
        if not unseen:
            return
        rows = [row for after, up_to in id_ranges for row in _in_id_range(after, up_to, unseen)]
        wanted = consider(rows)
        seen = {(row.stream_id, row.record.offset) for row in rows}
        unseen = {place: position for place, position in unseen.items() if position in wanted and place not in seen}
        if doubtful := [place for place in unseen if place[0] in thinned]:
            for place in _passed(doubtful, id_ranges[0][0], id_ranges[-1][1]):
                del unseen[place]


def _passed(places: list[tuple[int, int]], after: int, up_to: int) -> list[tuple[int, int]]:
    """Return the places whose neighbours in their stream are in this range of ids, where they would be too.

    Where unmatched records are discarded, many letters have no stored original, and each would search the whole table.
    """
    condition = f"id > ? AND id <= ? AND {sql.among(StoredRecord, 'stream_id')} GROUP BY stream_id"
    expressions = 'stream_id, min("offset"), max("offset")'
    found = sql.select_expressions(StoredRecord, expressions, condition, after, up_to, list(dict(places)))
    has_later_rows = sql.exists(StoredRecord, "id > ? ORDER BY id", up_to)
    spans = {stream_id: (lowest, highest if has_later_rows else math.inf) for stream_id, lowest, highest in found}
    return [(id_, offset) for id_, offset in places if id_ in spans and spans[id_][0] <= offset <= spans[id_][1]]


def _ranges_around(near: int) -> Iterator[list[tuple[int, int]]]:
    """Yield ever further ranges of ids to both sides of one, until the table is covered. Each excludes its start."""
    first = StoredRecord.objects.aggregate(first=Min("id"))["first"]
    last = StoredRecord.objects.aggregate(last=Max("id"))["last"]
    low = high = near
    reach = _FIRST_REACH
    while low >= first or high < last:
        yield [(low - reach, low), (high, high + reach)]
        low -= reach
        high += reach
        reach = min(2 * reach, _MAX_REACH)


def _in_id_range(after: int, up_to: int, places: Collection[tuple[int, int]]) -> list[RecordRow]:
    """Skim the records in a range of ids that are at these places, each a stream's id and an offset."""
    condition = f"id > ? AND id <= ? AND {sql.among(StoredRecord, 'stream_id')} AND {sql.among(StoredRecord, 'offset')}"
    stream_ids = list({stream_id for stream_id, _ in places})
    offsets = list({offset for _, offset in places})
    columns = ("id", "stream_id", "offset")
    found = sql.select(
        StoredRecord, columns, f"{condition} AND outcome <> ?", after, up_to, stream_ids, offsets, SAMPLE
    )
    ids = [id_ for id_, stream_id, offset in found if (stream_id, offset) in places]
    return record_rows.skim_by_id(ids)


def _without_hopeless(
    places: dict[tuple[int, int], RecordPosition], streams: list[Stream], imported: bool
) -> dict[tuple[int, int], RecordPosition]:
    """Leave out the places that are not worth a search of the whole table: those not read yet, or long removed."""
    of_cluster = {stream.pk: stream for stream in streams if stream.source == CLUSTER}
    read_up_to = {(stream.topic, stream.partition): stream.position for stream in of_cluster.values()}
    first_offsets: dict[int, int | None] = {}
    hopeful = {}
    for (stream_id, offset), position in places.items():
        is_still_to_come = offset >= read_up_to.get(position[:2], offset + 1)
        if is_still_to_come and not imported:
            continue
        if stream := of_cluster.get(stream_id):
            if offset >= stream.position:
                continue
            if stream_id not in first_offsets:
                oldest_first = StoredRecord.objects.filter(stream_id=stream_id).order_by("id")
                first_offsets[stream_id] = oldest_first.values_list("offset", flat=True).first()
            first_offset = first_offsets[stream_id]
            if first_offset is None or offset < first_offset:
                continue
        hopeful[stream_id, offset] = position
    return hopeful


def mark_awaiting(positions: Mapping[int, RecordPosition | None]) -> None:
    """Note the position that each of these rows awaits, by row id. None says that it awaits nothing."""
    marked = f"{sql.among(StoredRecord, 'id')} AND awaited_partition IS NOT NULL"
    were_awaiting = {id_ for (id_,) in sql.select(StoredRecord, ("id",), marked, list(positions))}
    rows = [
        (id_, _partition_name(*position[:2]), position[2]) if position else (id_, None, None)
        for id_, position in positions.items()
        if position or id_ in were_awaiting
    ]
    sql.update(StoredRecord, ("id", "awaited_partition", "awaited_offset"), rows)


def any_awaiting() -> bool:
    """Say whether any letter awaits its original. It reads one entry of an index that is usually empty."""
    return sql.exists(StoredRecord, "awaited_partition IS NOT NULL ORDER BY awaited_partition, awaited_offset")


def awaiting(positions: Collection[RecordPosition]) -> list[RecordRow]:
    """Skim the attempts of dead letters that await a record at one of these positions."""
    return record_rows.skim_by_id(list(_awaiting(positions)))


def awaited(positions: Collection[RecordPosition]) -> set[RecordPosition]:
    """Return those of these positions at which a dead letter awaits its original."""
    places = set(_awaiting(positions).values()) if any_awaiting() else set()
    return {each for each in positions if (_partition_name(*each[:2]), each[2]) in places} if places else set()


def _awaiting(positions: Collection[RecordPosition]) -> dict[int, tuple[str, int]]:
    """Return the partition's name and the offset that each such attempt awaits, by its row id."""
    offsets: dict[str, set[int]] = defaultdict(set)
    for topic, partition, offset in positions:
        offsets[_partition_name(topic, partition)].add(offset)
    ranges = [(name, min(of_partition), max(of_partition)) for name, of_partition in offsets.items()]
    places: dict[int, tuple[str, int]] = {}
    for start in range(0, len(ranges), _RANGES_PER_QUERY):
        chunk = ranges[start : start + _RANGES_PER_QUERY]
        condition = " OR ".join(["(awaited_partition = ? AND awaited_offset BETWEEN ? AND ?)"] * len(chunk))
        columns = ("id", "awaited_partition", "awaited_offset", "letter_id")
        found = sql.select(StoredRecord, columns, condition, *(value for each in chunk for value in each))
        places |= {
            id_: (name, offset) for id_, name, offset, letter_id in found if letter_id and offset in offsets[name]
        }
    return places


def _partition_name(topic: str, partition: int) -> str:
    return f"{topic}/{partition}"
