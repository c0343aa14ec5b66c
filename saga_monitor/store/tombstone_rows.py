"""Stores what retention keeps of removed sagas, in about a hundred bytes each, and finds it again.

A tombstone holds only times. The names that go with them are the same for many sagas, and are stored once, as a layout.
Earlier releases stored the whole under a long digest, and those tombstones are read until they expire.
"""

from base64 import b64encode
from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise
from math import gcd
from typing import NamedTuple

import msgspec

from saga_monitor.domain.items import ITEM_SEPARATOR
from saga_monitor.domain.summary import Signals, SignalTimes
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.store import sql
from saga_monitor.store.models import Tombstone, TombstoneLayout

# A short digest has this mark, which sorts after every hex digit, and 84 bits. One more character would cost 8 bytes
# in the index.
_SHORT_MARK = "~"
_SHORT_CHARACTERS = 14
_NUMBERS_PER_SIGNAL = 4

_pack = msgspec.msgpack.Encoder().encode
_layout_decoder = msgspec.msgpack.Decoder(tuple[bytes, list[str]])
_times_decoder = msgspec.msgpack.Decoder(tuple[int, int, list[int], list[str]])


class Remains(NamedTuple):
    """Holds what is kept of one saga."""

    resolved_at: Micros | None
    bookkeeping: bytes
    """Its packed `Bookkeeping`, without `signals`. One of an earlier release has them inside instead."""
    signals: Signals


def save(tombstones: Mapping[str, Remains], now: Micros) -> None:
    """Store tombstones by their long digests, in place of any that these sagas have already."""
    slots = {digest: _slots(remains.signals) for digest, remains in tombstones.items()}
    layouts = {digest: _pack((remains.bookkeeping, slots[digest][0])) for digest, remains in tombstones.items()}
    layout_ids = _layout_ids(set(layouts.values()))
    rows = []
    for digest, remains in tombstones.items():
        of_steps, of_items = slots[digest]
        unit, numbers = _to_numbers([remains.signals[slot] for slot in (*of_steps, *of_items)])
        content = _pack((layout_ids[layouts[digest]], unit, numbers, of_items))
        rows.append((_short(digest), now, remains.resolved_at, content))
    delete([*tombstones, *(row[0] for row in rows)])
    sql.insert(Tombstone, ("digest", "removed_at", "resolved_at", "bookkeeping"), rows)


def delete(digests: list[str]) -> None:
    sql.delete(Tombstone, "digest", digests)


def any_stored() -> bool:
    return sql.exists(Tombstone)


def find(digests: Collection[str]) -> list[tuple[str, Remains]]:
    """Return the tombstones that have these long digests, oldest first."""
    long_digests = {_short(digest): digest for digest in digests}
    if sql.exists(Tombstone, "digest < ? ORDER BY digest", _SHORT_MARK):
        long_digests |= {digest: digest for digest in digests}
    condition = f"{sql.among(Tombstone, 'digest')} ORDER BY removed_at"
    rows = sql.select(Tombstone, ("digest", "resolved_at", "bookkeeping"), condition, list(long_digests))
    times = {digest: _times_decoder.decode(content) for digest, _, content in rows if digest.startswith(_SHORT_MARK)}
    layouts = _layouts({layout_id for layout_id, *_ in times.values()})
    found = []
    for digest, resolved_at, content in rows:
        remains = Remains(resolved_at, content, {})
        if digest in times:
            layout_id, unit, numbers, of_items = times[digest]
            bookkeeping, of_steps = layouts[layout_id]
            slots = [*of_steps, *of_items]
            signals = dict(zip(slots, _from_numbers(unit, numbers, len(slots)), strict=True))
            remains = Remains(resolved_at, bookkeeping, signals)
        found.append((long_digests[digest], remains))
    return found


def _short(digest: str) -> str:
    return _SHORT_MARK + b64encode(bytes.fromhex(digest))[:_SHORT_CHARACTERS].decode()


def _slots(signals: Signals) -> tuple[list[str], list[str]]:
    """Return the slots of steps and those of items. An item's name comes from a record, so no layout may have it."""
    slots = sorted(signals)
    return [slot for slot in slots if ITEM_SEPARATOR not in slot], [slot for slot in slots if ITEM_SEPARATOR in slot]


def _to_numbers(signals: list[SignalTimes]) -> tuple[int, list[int]]:
    """Turn times into small differences with no loss, and return their common unit too. Trailing zeros are left out."""
    numbers = [later - earlier for earlier, later in pairwise([0, *(times.first_kafka for times in signals)])]
    numbers += [times.first - times.first_kafka for times in signals]
    numbers += [times.last_kafka - times.first_kafka for times in signals]
    numbers += [times.last - times.first for times in signals]
    while numbers and not numbers[-1]:
        numbers.pop()
    unit = gcd(*numbers) or 1
    return unit, [number // unit for number in numbers]


def _from_numbers(unit: int, numbers: list[int], count: int) -> list[SignalTimes]:
    spans = [unit * number for number in numbers] + [0] * (_NUMBERS_PER_SIGNAL * count - len(numbers))
    gaps, offsets, kafka_spans, own_spans = (spans[n * count : (n + 1) * count] for n in range(_NUMBERS_PER_SIGNAL))
    return [
        SignalTimes(kafka + offset, kafka + offset + own_span, kafka, kafka + kafka_span)
        for kafka, offset, kafka_span, own_span in zip(accumulate(gaps), offsets, kafka_spans, own_spans, strict=True)
    ]


def _layout_ids(layouts: set[bytes]) -> dict[bytes, int]:
    """Return the id of each layout, storing those that are new. They are few, and are never deleted."""
    by_digest = {fingerprint(layout): layout for layout in layouts}
    condition = sql.among(TombstoneLayout, "digest")
    ids = dict(sql.select(TombstoneLayout, ("digest", "id"), condition, list(by_digest))) if layouts else {}
    if new := [(digest, layout) for digest, layout in by_digest.items() if digest not in ids]:
        sql.insert_missing(TombstoneLayout, ("digest", "content"), new)
        ids = dict(sql.select(TombstoneLayout, ("digest", "id"), condition, list(by_digest)))
    return {layout: ids[digest] for digest, layout in by_digest.items()}


def _layouts(ids: set[int]) -> dict[int, tuple[bytes, list[str]]]:
    rows = sql.select(TombstoneLayout, ("id", "content"), sql.among(TombstoneLayout, "id"), list(ids)) if ids else []
    return {id_: _layout_decoder.decode(content) for id_, content in rows}
