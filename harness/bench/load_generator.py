"""Produces records on a schedule, as a producer that lingers 10 ms and makes one request for all its partitions.

The requests are written here, because real producers belong on other machines: at 2,000 records a second over 150
partitions, librdkafka's or Java's with the broker's work for it takes one of the benchmark's two cores.
"""

import socket
import time
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from struct import pack

import google_crc32c

from harness.bench.traffic import Message
from saga_monitor.domain.times import MILLISECOND, SECOND

_LINGER = 10 * MILLISECOND
_PRODUCE_API_KEY = 0
_API_VERSION = 7
_ABSENT = -1

_Partitions = dict[str, dict[int, list[bytes]]]


def produce_on_schedule(address: str, messages: Iterable[Message]) -> float:
    """Produce each message at its `time`, which counts from the start. Return the start in seconds from the epoch."""
    ticks = [
        (tick, _by_partition(group)) for tick, group in groupby(messages, lambda message: message.time // _LINGER + 1)
    ]
    host, port = address.split(":")
    with socket.create_connection((host, int(port))) as broker, broker.makefile("rb") as responses:
        broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        began = time.time()
        for tick, partitions in ticks:
            due = began + tick * _LINGER / SECOND
            time.sleep(max(due - time.time(), 0))
            broker.sendall(_request(partitions, round(due * 1000)))
            # A refused record shows as a saga that never arrives.
            responses.read(int.from_bytes(responses.read(4)))
    return began


def _by_partition(messages: Iterable[Message]) -> _Partitions:
    """Encode the messages as records, grouped by topic and partition."""
    partitions: _Partitions = defaultdict(lambda: defaultdict(list))
    for message in messages:
        records = partitions[message.topic][message.partition]
        records.append(_record(message, offset_delta=len(records)))
    return partitions


def _request(partitions: _Partitions, timestamp_ms: int) -> bytes:
    """Encode one Produce request, with its length before it."""
    correlation_id = 0
    client_id = transactional_id = _ABSENT
    acks = 1
    timeout_ms = 30_000
    parts = [
        pack(">hhih", _PRODUCE_API_KEY, _API_VERSION, correlation_id, client_id),
        pack(">hhii", transactional_id, acks, timeout_ms, len(partitions)),
    ]
    for topic, topic_partitions in partitions.items():
        parts += (pack(">h", len(topic)), topic.encode(), pack(">i", len(topic_partitions)))
        for partition, records in topic_partitions.items():
            batch = _batch(records, timestamp_ms)
            parts += (pack(">ii", partition, len(batch)), batch)
    body = b"".join(parts)
    return pack(">i", len(body)) + body


def _batch(records: list[bytes], timestamp_ms: int) -> bytes:
    """Encode a record batch of Kafka's format version 2, uncompressed."""
    attributes = 0
    no_producer = (_ABSENT,) * 3  # Its id, its epoch and the first sequence number.
    head = pack(">hiqqqhii", attributes, len(records) - 1, timestamp_ms, timestamp_ms, *no_producer, len(records))
    checked = head + b"".join(records)
    leader_epoch = _ABSENT
    magic = 2
    base_offset = 0
    rest = pack(">ibI", leader_epoch, magic, google_crc32c.value(checked)) + checked
    return pack(">qi", base_offset, len(rest)) + rest


def _record(message: Message, offset_delta: int) -> bytes:
    attributes = b"\0"
    time_delta = _varint(0)
    parts = [attributes, time_delta, _varint(offset_delta), _sized(message.key), _sized(message.value)]
    parts.append(_varint(len(message.headers)))
    parts += [_sized(name.encode()) + _sized(value or b"") for name, value in message.headers]
    return _sized(b"".join(parts))


def _sized(data: bytes) -> bytes:
    return _varint(len(data)) + data


def _varint(number: int) -> bytes:
    """Encode a number that is not negative as a zigzag varint."""
    rest = number << 1
    encoded = bytearray()
    while rest > 0x7F:
        encoded.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*encoded, rest])
