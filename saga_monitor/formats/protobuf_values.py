"""Converts a Protobuf message to JSON-like values, under the field names of its `.proto` file."""

from contextlib import suppress
from typing import Any

from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from saga_monitor.domain.values import MAX_NESTING, text_of
from saga_monitor.formats.plain import plain, scaled_decimal, too_deep, typed

_WRAPPERS = {
    f"google.protobuf.{kind}Value"
    for kind in ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
}
# The well-known types that only wrap one field, each with that field's name.
_CONTENT_FIELDS = dict.fromkeys(_WRAPPERS, "value") | {
    "google.protobuf.Struct": "fields",
    "google.protobuf.ListValue": "values",
}


def message_value(message: Any, depth: int = 0) -> Any:
    """Convert a message. The well-known types become the plain values that they stand for."""
    if depth >= MAX_NESTING:
        raise too_deep()
    descriptor = message.DESCRIPTOR
    name = descriptor.full_name
    if name in _CONTENT_FIELDS:
        return _field_value(message, descriptor.fields_by_name[_CONTENT_FIELDS[name]], depth)
    if name == "google.protobuf.Value":
        kind = message.WhichOneof("kind")
        return None if kind in (None, "null_value") else _field_value(message, descriptor.fields_by_name[kind], depth)
    if name == "confluent.type.Decimal":
        return scaled_decimal(message.value, message.scale)
    # One that is out of range, or of an unknown type, is shown by its fields.
    with suppress(ValueError, OverflowError, KeyError, DecodeError):
        if name in ("google.protobuf.Timestamp", "google.protobuf.Duration"):
            return message.ToJsonString()
        if name == "google.protobuf.Any":
            packed_type = descriptor.file.pool.FindMessageTypeByName(message.type_url.rpartition("/")[2])
            unpacked = GetMessageClass(packed_type).FromString(message.value)
            return typed(message_value(unpacked, depth + 1), packed_type.full_name)
    return {field.name: _field_value(message, field, depth) for field in descriptor.fields if _is_set(message, field)}


def _is_set(message: Any, field: Any) -> bool:
    """Whether a field counts as present.

    Proto3 writes no zero. A zero number, `false` and an enum's first value count as there; empty text does not.
    """
    if field.has_presence:
        return bool(message.HasField(field.name))
    value = getattr(message, field.name)
    return isinstance(value, int | float) or len(value) > 0


def _field_value(message: Any, field: Any, depth: int) -> Any:
    """Convert one field, which may be single, repeated or a map."""
    value = getattr(message, field.name)
    if not field.is_repeated:
        return _item(value, field, depth + 1)
    if field.message_type and field.message_type.GetOptions().map_entry:
        value_field = field.message_type.fields_by_name["value"]
        return {text_of(plain(key)): _item(value[key], value_field, depth + 2) for key in sorted(value, key=str)}
    return [_item(item, field, depth + 2) for item in value]


def _item(value: Any, field: Any, depth: int) -> Any:
    """Convert one value of a field. An enum's value becomes its name where the schema has it."""
    if field.message_type:
        return message_value(value, depth)
    if field.enum_type and (enum_value := field.enum_type.values_by_number.get(value)):
        return enum_value.name
    return plain(value)
