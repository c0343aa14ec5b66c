"""Reads Protobuf, given `.proto` text or compiled descriptors."""

import re
from functools import cache
from typing import Any

from saga_monitor.domain.record import UnreadableError
from saga_monitor.formats.encoding import Encoding, Reader, SchemaError, Sources
from saga_monitor.formats.plain import schema_text, typed

_IMPORT = re.compile(r"""\bimport\s+(?:(?:public|weak)\s+)?["']([^"'\n]+)["']\s*;""")
# No schema nests its messages this deep, so a longer path is garbage.
_MAX_PATH_LENGTH = 64
# A varint has 7 bits in each byte, whose top bit says that another follows. Five bytes hold 32 bits.
_MAX_VARINT_BYTES = 5


def _build_reader(sources: Sources, message: str | None) -> Reader:
    """Build the reader for a Protobuf schema.

    A framed value names its own message type. Any other is read as `message`, or as the schema's only message.
    """
    from google.protobuf.message import DecodeError
    from google.protobuf.message_factory import GetMessageClass

    from saga_monitor.formats.protobuf_files import load_files
    from saga_monitor.formats.protobuf_values import message_value

    files = load_files(sources)
    declared = [files[-1].message_types_by_name[proto.name] for proto in _proto_of(files[-1]).message_type]
    if not declared:
        raise SchemaError("the Protobuf schema has no message")
    only_type = declared[0] if len(declared) == 1 else None
    default_type = _find_message(message, files) if message else only_type

    @cache
    def type_at(indexes: tuple[int, ...]) -> Any:
        descriptor = declared[indexes[0]]
        for index in indexes[1:]:
            descriptor = descriptor.nested_types[index]
        return descriptor

    def read(data: bytes, framed: bool) -> Any:
        try:
            descriptor = default_type
            if framed:
                indexes, data = _message_indexes(data)
                descriptor = type_at(indexes)
            elif descriptor is None:
                raise UnreadableError("its Protobuf schema has several messages: name one under 'message'")
            parsed = GetMessageClass(descriptor).FromString(data)
        except (DecodeError, IndexError, UnicodeError):
            raise UnreadableError("the value does not fit its Protobuf schema") from None
        return typed(message_value(parsed), descriptor.full_name)

    return read


def _proto_of(file: Any) -> Any:
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    return FileDescriptorProto.FromString(file.serialized_pb)


def _find_message(name: str, files: list[Any]) -> Any:
    """Find a message by its full name or the end of it. The schema's own file is searched first."""
    messages = [message for file in reversed(files) for message in file.message_types_by_name.values()]
    for message in messages:
        if f".{message.full_name}".endswith(f".{name}"):
            return message
        messages += message.nested_types
    known = ", ".join(sorted(files[-1].message_types_by_name))
    raise SchemaError(f"the Protobuf schema has no message {name!r}. Use one of: {known}.")


def _message_indexes(data: bytes) -> tuple[tuple[int, ...], bytes]:
    """Split the path to the message's type off a framed value, or raise `IndexError`.

    The path is a count and then that many positions, all as zigzag varints. A count of 0 means the first message.
    """
    numbers: list[int] = []
    position = 0
    while not numbers or len(numbers) <= numbers[0]:
        start = position
        while data[position] & 0x80 and position - start + 1 < _MAX_VARINT_BYTES:
            position += 1
        position += 1
        number = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(data[start:position]))
        is_negative = number & 1
        if is_negative or len(numbers) > _MAX_PATH_LENGTH:
            raise IndexError
        numbers.append(number >> 1)
    return tuple(numbers[1:]) or (0,), data[position:]


ENCODING = Encoding(
    "protobuf",
    _build_reader,
    registry_type="PROTOBUF",
    has_messages=True,
    imports=lambda content: _IMPORT.findall(schema_text(content)),
)
