"""Judges whether the record at the position that a dead letter names is that letter's original.

A position alone proves nothing: a topic that was created again, another cluster or a dump can have another record
there. Nor need the bytes be equal, since many frameworks write the consumer's own object into the letter. So nothing
may speak against the record, and something must speak for it.
"""

from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from enum import Enum, auto
from typing import Any
from uuid import UUID

from saga_monitor.domain.encoded_bytes import from_base64, json_string
from saga_monitor.domain.event import Original
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import HOUR, SECOND, parse_instant
from saga_monitor.domain.values import text_of

# An original precedes its letter, but the two are stamped by different hosts.
_CLOCK_SKEW = 30 * SECOND
# Slight evidence will do for a record this shortly before the letter: its topic was hardly replaced in between.
_RECENT = HOUR
_NUMBER_KEY_SIZES = (4, 8)  # Java's int and long.
# What a class writes for a field of its own that the record did not have.
_DEFAULTS: tuple[object, ...] = (None, "", 0, [], {})


class _Evidence(Enum):
    """What one part of a letter says about a record."""

    FOR = auto()
    AGAINST = auto()
    NONE = auto()


def is_same_record(original: Original, record: Record, value: Any) -> bool:
    """Say whether a record is plausibly the letter's original. `value` is its decoded value, or None."""
    if original.position != (record.topic, record.partition, record.offset):
        return False
    timestamps = _compare_timestamps(original, record)
    keys = _compare_keys(original, record)
    ids = _compare_ids(original, record, value)
    if _Evidence.AGAINST in (timestamps, ids):
        return False
    if timestamps is _Evidence.FOR:
        # Then the content may differ, as when a listener changed its object before it failed.
        return keys is not _Evidence.AGAINST or ids is _Evidence.FOR
    content = _compare_values(original, record, value)
    age = original.record.time - record.time
    if _Evidence.AGAINST in (keys, content) or age < -_CLOCK_SKEW:
        return False
    if ids is _Evidence.FOR or (keys is _Evidence.FOR and content is _Evidence.FOR):
        return True
    return age <= _RECENT and _Evidence.FOR in (keys, content)


def is_part_of(copy: Any, value: Any) -> bool:
    """Say whether a decoded value has all that a copy of it has, with or without more."""
    return set(_compare(copy, value)) == {_Evidence.FOR}


def _compare_timestamps(original: Original, record: Record) -> _Evidence:
    if original.timestamp is None or record.timestamp is None or record.timestamp <= 0:
        return _Evidence.NONE
    return _Evidence.FOR if original.timestamp == record.timestamp else _Evidence.AGAINST


def _compare_keys(original: Original, record: Record) -> _Evidence:
    """Compare the keys. A wrapper's own key may be anything, unless the saga's id is taken from it."""
    if not (original.record.key and record.key):
        return _Evidence.NONE
    if _key_spellings(original.record.key) & _key_spellings(record.key):
        return _Evidence.FOR
    is_originals_key = original.source.format != "wrapped" or original.source.original_key is not None
    if is_originals_key or any(field.in_key for field in original.id_fields):
        return _Evidence.AGAINST
    return _Evidence.NONE


def _key_spellings(key: bytes) -> set[bytes]:
    spellings = _spellings(key)
    if len(key) in _NUMBER_KEY_SIZES:
        spellings.add(b"%d" % int.from_bytes(key, "big", signed=True))
    return spellings


def _spellings(data: bytes) -> set[bytes]:
    """Return the bytes, and those that a serializer may have turned into them by quoting or by base64."""
    unquoted = json_string(data)
    spellings = {data, data if unquoted is None else unquoted.encode("utf-8", "backslashreplace")}
    return spellings | {from_base64(unquoted or data.decode("latin-1")) or data}


def _compare_ids(original: Original, record: Record, value: Any) -> _Evidence:
    """Compare the fields that hold a saga's id, where both have them. The key is compared separately."""
    evidence = _Evidence.NONE
    for field in original.id_fields:
        copied = field.read(original.record, original.value)
        own = text_of(field.read(record, value))
        if field.in_key or not own or copied in _DEFAULTS:
            continue
        if _normalised_id(text_of(copied) or "") != _normalised_id(own):
            return _Evidence.AGAINST
        evidence = _Evidence.FOR
    return evidence


def _normalised_id(text: str) -> object:
    """Return an id for comparison. A class that holds it as a UUID writes it back in small letters."""
    with suppress(ValueError):
        return UUID(text)
    return text


def _compare_values(original: Original, record: Record, value: Any) -> _Evidence:
    copy = original.record.value
    if copy == record.value:
        return _Evidence.FOR if copy else _Evidence.NONE
    if not copy:
        return _Evidence.NONE
    if record.value and _spellings(copy) & _spellings(record.value):
        return _Evidence.FOR
    if original.value is None and not original.altered:
        # Bytes that nothing could decode were not serialised again, but they may have been cut short.
        return _Evidence.FOR if record.value and record.value.startswith(copy) else _Evidence.AGAINST
    if record.value is None:
        return _Evidence.AGAINST
    found = set(_compare(original.value, value))
    if _Evidence.AGAINST in found:
        return _Evidence.AGAINST
    return _Evidence.FOR if found == {_Evidence.FOR} else _Evidence.NONE


def _compare(copy: Any, value: Any) -> Iterator[_Evidence]:
    """Yield what each field of a copy says about a decoded value. A field that the copy lacks says nothing."""
    if isinstance(copy, dict) and isinstance(value, dict):
        by_plain_name = {_plain_name(name): item for name, item in value.items()}
        for name, item in copy.items():
            yield from _compare(item, value[name] if name in value else by_plain_name.get(_plain_name(name)))
    elif isinstance(copy, list) and isinstance(value, list):
        if len(copy) != len(value):
            yield _Evidence.AGAINST
        for copied_item, item in zip(copy, value, strict=False):
            yield from _compare(copied_item, item)
    elif copy is None or (value is None and copy in _DEFAULTS):
        return
    elif text_of(copy) is None or text_of(value) is None:
        yield _Evidence.NONE
    else:
        yield _Evidence.FOR if _is_same_scalar(copy, value) else _Evidence.AGAINST


def _plain_name(name: object) -> str:
    """Return a field's name so that `order_id` equals `orderId`."""
    return str(name).replace("_", "").replace("-", "").casefold()


def _is_same_scalar(copy: Any, value: Any) -> bool:
    """Say whether two scalars are one, as a serializer may rewrite an enum, a fraction or a time."""
    if str(text_of(copy)).casefold() == str(text_of(value)).casefold():
        return True
    if isinstance(copy, Decimal) or isinstance(value, Decimal):
        with suppress(ValueError, OverflowError):
            if float(copy) == float(value):
                return True
    if not any(isinstance(each, str) and "-" in each for each in (copy, value)):
        return False
    copied_time, time = parse_instant(copy), parse_instant(value)
    return copied_time is not None and time is not None and abs(copied_time - time) < SECOND
