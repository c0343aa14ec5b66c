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
_PRODUCE, _VERSION = 0, 7
_ABSENT = -1

_Partitions = dict[str, dict[int, list[bytes]]]


def play(address: str, messages: Iterable[Message]) -> float:
    """A message's `time` counts from the start, which is returned in seconds from the epoch."""
    ticks = [(tick, _by_partition(some)) for tick, some in groupby(messages, lambda each: each.time // _LINGER + 1)]
    host, port = address.split(":")
    with socket.create_connection((host, int(port))) as broker, broker.makefile("rb") as answers:
        broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        began = time.time()
        for tick, partitions in ticks:
            due = began + tick * _LINGER / SECOND
            time.sleep(max(due - time.time(), 0))
            broker.sendall(_request(partitions, round(due * 1000)))
            # A refused record shows as a saga that never arrives.
            answers.read(int.from_bytes(answers.read(4)))
    return began


def _by_partition(messages: Iterable[Message]) -> _Partitions:
    partitions: _Partitions = defaultdict(lambda: defaultdict(list))
    for message in messages:
        records = partitions[message.topic][message.partition]
        records.append(_record(message, offset_delta=len(records)))
    return partitions


def _request(partitions: _Partitions, timestamp_ms: int) -> bytes:
    correlation, client, transaction, acks, timeout_ms = 0, _ABSENT, _ABSENT, 1, 30_000
    parts = [pack(">hhihhhii", _PRODUCE, _VERSION, correlation, client, transaction, acks, timeout_ms, len(partitions))]
    for topic, own in partitions.items():
        parts += (pack(">h", len(topic)), topic.encode(), pack(">i", len(own)))
        for partition, records in own.items():
            batch = _batch(records, timestamp_ms)
            parts += (pack(">ii", partition, len(batch)), batch)
    body = b"".join(parts)
    return pack(">i", len(body)) + body


def _batch(records: list[bytes], timestamp_ms: int) -> bytes:
    attributes, no_producer = 0, (_ABSENT,) * 3
    head = pack(">hiqqqhii", attributes, len(records) - 1, timestamp_ms, timestamp_ms, *no_producer, len(records))
    checked = head + b"".join(records)
    leader_epoch, magic, base_offset = _ABSENT, 2, 0
    rest = pack(">ibI", leader_epoch, magic, google_crc32c.value(checked)) + checked
    return pack(">qi", base_offset, len(rest)) + rest


def _record(message: Message, offset_delta: int) -> bytes:
    attributes, time_delta = b"\0", _varint(0)
    parts = [attributes, time_delta, _varint(offset_delta), _sized(message.key), _sized(message.value)]
    parts.append(_varint(len(message.headers)))
    parts += [_sized(name.encode()) + _sized(value or b"") for name, value in message.headers]
    return _sized(b"".join(parts))


def _sized(data: bytes) -> bytes:
    return _varint(len(data)) + data


def _varint(number: int) -> bytes:
    """Zigzag, for a number that is not negative."""
    rest, encoded = number << 1, bytearray()
    while rest > 0x7F:
        encoded.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*encoded, rest])
