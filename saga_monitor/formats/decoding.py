"""Chooses how each record's value is decoded."""

from collections.abc import Iterable
from typing import Any

from saga_monitor.domain.definition import Definition, TopicFormat
from saga_monitor.domain.fields import open_envelope
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.values import Decoder, PastLimitError, decode_json, parse_json
from saga_monitor.formats.encoding import Reader, encodings, members_of, reader_for
from saga_monitor.formats.envelope import Envelope
from saga_monitor.formats.frames import Frame, frame_of
from saga_monitor.formats.registry import Registry

_OPEN_BRACE = ord("{")


def build_decoder(definitions: Iterable[Definition], registry_url: str | None) -> Decoder:
    """The decoder is safe to share between threads. The registry is asked only when a record needs it."""
    declared = {each.topic: each for definition in definitions for each in definition.formats}
    decode_other = _OtherEncodings(declared, Registry(registry_url) if registry_url else None).decode
    envelopes: list[Envelope] = members_of("saga_monitor.formats.envelopes", "ENVELOPE")
    markers = (*(each.marker for each in envelopes), "schema")
    marking_headers = {each.header: each for each in envelopes if each.header}

    def decode(record: Record) -> Any:
        data = record.value
        if data and data[0] == _OPEN_BRACE and record.topic not in declared:
            try:
                value = parse_json(data)
            except UnreadableError:
                if not frame_of(record, data):
                    raise
                value = decode_other(record)
        else:
            value = decode_other(record)
            if isinstance(value, str):
                value = open_envelope(value)
        if not isinstance(value, dict):
            return value
        for marker in markers:
            if marker in value:
                return _opened(value, record, envelopes)
        for name, _ in record.headers:
            if name in marking_headers:
                return marking_headers[name].open(value, record)
        return value

    return decode


def _opened(value: dict[str, Any], record: Record, envelopes: list[Envelope]) -> dict[str, Any]:
    # Kafka Connect's own envelope stays around the others: the catalog takes that off.
    content = open_envelope(value)
    if not isinstance(content, dict):
        return value
    for envelope in envelopes:
        if envelope.marker in content or (envelope.header and record.header(envelope.header)):
            opened = envelope.open(content, record)
            if opened is not content:
                return opened if content is value else {**value, "payload": opened}
    return value


class _OtherEncodings:
    def __init__(self, declared: dict[str, TopicFormat], registry: Registry | None) -> None:
        self._local = {
            topic: (reader_for(each.format, each.schema, each.message), encodings()[each.format].is_json)
            for topic, each in declared.items()
        }
        self._registry = registry
        self._by_first_byte = {
            byte: reader_for(each.name) for each in encodings().values() for byte in each.first_bytes
        }

    def decode(self, record: Record) -> Any:
        data = record.value
        if data is None:
            return decode_json(record)
        frame = frame_of(record, data)
        if record.topic in self._local:
            return self._decode_declared(data, frame, *self._local[record.topic])
        # JSON in UTF-16 starts with a zero byte too.
        if frame and (frame.in_header or not data.startswith((b"\0{\0", b'\0"\0'))):
            return self._decode_framed(frame)
        if data and data[0] in self._by_first_byte:
            return self._by_first_byte[data[0]](data, False)
        return parse_json(data)

    def _decode_declared(self, data: bytes, frame: Frame | None, read: Reader, is_json: bool) -> Any:
        if is_json:
            return read(frame.body, True) if frame else read(data, False)
        # A topic's older records, or a dump that kcat has decoded.
        if (value := _json_object(data)) is not None:
            return value
        if not (frame and frame.in_header):
            try:
                return read(data, False)
            except UnreadableError:
                if not frame:
                    raise
        return self._decode_framed(frame) if self._registry else read(frame.body, True)

    def _decode_framed(self, frame: Frame) -> Any:
        # JSON describes itself, so it need not wait for the registry.
        if (value := _json_object(frame.body)) is not None:
            return value
        if self._registry is None:
            raise UnreadableError(
                f"the value is not JSON: it seems to need schema {frame.schema} of a Schema Registry. "
                "Set SCHEMA_REGISTRY_URL, or name a schema file under 'formats'"
            )
        return self._registry.reader(frame.schema)(frame.body, True)


def _json_object(data: bytes) -> Any:
    try:
        return parse_json(data) if data.startswith((b"{", b"[")) else None
    except PastLimitError:
        raise
    except UnreadableError:
        return None
