"""Protobuf, from `.proto` text or from compiled descriptors."""

import re
from functools import cache
from typing import Any

from saga_monitor.domain.record import UnreadableError
from saga_monitor.formats.encoding import Encoding, Reader, SchemaError, Sources
from saga_monitor.formats.plain import schema_text, typed

_IMPORT = re.compile(r"""\bimport\s+(?:(?:public|weak)\s+)?["']([^"'\n]+)["']\s*;""")
_DEEPEST_MESSAGE = 64


def _build_reader(sources: Sources, message: str | None) -> Reader:
    from google.protobuf.message import DecodeError
    from google.protobuf.message_factory import GetMessageClass

    from saga_monitor.formats.protobuf_files import load_files
    from saga_monitor.formats.protobuf_values import message_value

    files = load_files(sources)
    declared = [files[-1].message_types_by_name[each.name] for each in _proto_of(files[-1]).message_type]
    if not declared:
        raise SchemaError("the Protobuf schema has no message")
    chosen = _named(message, files) if message else declared[0] if len(declared) == 1 else None

    @cache
    def indexed(indexes: tuple[int, ...]) -> Any:
        descriptor = declared[indexes[0]]
        for index in indexes[1:]:
            descriptor = descriptor.nested_types[index]
        return descriptor

    def read(data: bytes, framed: bool) -> Any:
        try:
            descriptor = chosen
            if framed:
                indexes, data = _message_indexes(data)
                descriptor = indexed(indexes)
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


def _named(name: str, files: list[Any]) -> Any:
    messages = [each for file in reversed(files) for each in file.message_types_by_name.values()]
    for each in messages:
        if f".{each.full_name}".endswith(f".{name}"):
            return each
        messages += each.nested_types
    known = ", ".join(sorted(files[-1].message_types_by_name))
    raise SchemaError(f"the Protobuf schema has no message {name!r}. Use one of: {known}.")


def _message_indexes(data: bytes) -> tuple[tuple[int, ...], bytes]:
    """A frame says which message follows: a count, then a path of positions, as zigzag varints."""
    numbers: list[int] = []
    position = 0
    while not numbers or len(numbers) <= numbers[0]:
        start = position
        while data[position] & 0x80 and position < start + 4:
            position += 1
        position += 1
        number = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(data[start:position]))
        if number & 1 or len(numbers) > _DEEPEST_MESSAGE:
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
