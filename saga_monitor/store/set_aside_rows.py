"""Reads and writes the records that are set aside."""

from collections.abc import Iterable

import msgspec

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.record import Record
from saga_monitor.store import sql
from saga_monitor.store.models import SetAsideRecord
from saga_monitor.store.record_rows import unpack_headers

_keys_decoder = msgspec.msgpack.Decoder(list[SagaKey])


def count() -> int:
    [(number,)] = sql.select_expressions(SetAsideRecord, "count(*)", "true")
    return int(number)


def saga_keys() -> set[SagaKey]:
    """Return the type and the folded id of each saga that such a record belongs to."""
    return {key for (packed,) in sql.select(SetAsideRecord, ("sagas",), "true") for key in unpack_keys(packed)}


def pack_keys(keys: Iterable[SagaKey]) -> bytes:
    return msgspec.msgpack.encode(sorted(keys))


def unpack_keys(data: bytes | memoryview) -> list[SagaKey]:
    return _keys_decoder.decode(data)


def record_of(row: SetAsideRecord) -> Record:
    """Return the record as Kafka gave it."""
    key, value = (None if part is None else bytes(part) for part in (row.key, row.value))
    headers = unpack_headers(row.headers)
    return Record(row.stream.topic, row.stream.partition, row.offset, row.time, key, value, headers, row.timestamp)
