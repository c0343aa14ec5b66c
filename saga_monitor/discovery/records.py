"""Flattens Kafka records into the fields that a definition can name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from saga_monitor.domain.fields import HEADERS, KEY, Field, open_envelope
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.keys import AVRO, KEY_WIDTHS, framed_body, framed_content, with_decoded_key
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.runs import RUN_HEADER
from saga_monitor.domain.times import DAY, Micros, parse_instant
from saga_monitor.domain.unions import open_union
from saga_monitor.domain.values import MAX_VALUE_BYTES, Decoder, embedded_json, text_of
from saga_monitor.formats.plain import TYPE_FIELD

Fields = dict[str, str | None]
"""The text of each field that is present and not null, by path. An object or a list has None."""

BOOLEANS = ("true", "false")

# These bound the work on a huge or deeply nested value.
_MAX_DEPTH = 6
_MAX_FIELDS = 300
# A date, or the seconds since the epoch, has at least this many characters.
_MIN_TIME_LENGTH = 10
# An id of this length does not turn up in another field by chance.
_DISTINCTIVE_LENGTH = 8

_UUID = re.compile(r"[0-9a-f]{8}-?[0-9a-f]{4}-?[0-9a-f]{4}-?[0-9a-f]{4}-?[0-9a-f]{12}", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
# Trying every spelling on every text is slow. A time begins with a number, has a clock, or is .NET's `/Date(`.
_MAY_BE_TIME = re.compile(r"\d{4}|.{0,20}\d\d:\d\d:\d\d|\\?/Date\(")
_KEY_FIELDS = {key_format: Field(KEY, key_format) for key_format in KEY_WIDTHS}
_INTEGER_KEY_FORMATS = {4: "int", 8: "long"}


@dataclass(eq=False, slots=True)
class FlatRecord:
    """A Kafka record with its decoded value and its flattened fields. It is compared and hashed by identity."""

    raw: Record
    value: Any
    fields: Fields
    key_format: str
    time: Micros
    """Orders a saga's records. It is the Kafka time until a better field is found."""
    lists: dict[str, list[Any]] = field(default_factory=dict)
    """The elements of each field that is a list, by path."""

    @property
    def topic(self) -> str:
        return self.raw.topic

    @property
    def value_paths(self) -> list[str]:
        """The paths of the value's own fields, without the key and the headers."""
        return [path for path in self.fields if not path.startswith("$")]

    def read(self, field: Field) -> Any:
        return field.read(self.raw, self.value)

    def text(self, field: Field) -> str | None:
        return text_of(self.read(field))

    def is_filled(self, path: str) -> bool:
        """Tell whether the field is present, and is neither empty text nor an empty list."""
        return self.fields.get(path, "") != "" and self.lists.get(path) != []

    def element_fields(self, path: str, index: int) -> Fields:
        """Return the fields of one element of a list, under paths such as `history.-1.message`."""
        fields: Fields = {}
        _add_fields(fields, {}, path + ".", {str(index): self.lists[path][index]}, depth=0)
        return fields

    def first_text(self, paths: Iterable[str]) -> str | None:
        """Return the text of the first of these fields that is present and not empty."""
        return next(filter(None, map(self.fields.get, paths)), None)

    def stated_time(self, path: str) -> Micros | None:
        """Return the field as an instant, if it is one within a day of the Kafka time."""
        text = self.fields.get(path, "")
        if text is None:
            instant = parse_instant(self.lists[path] if path in self.lists else self._object_at(path))
        else:
            instant = parse_instant(text) if len(text) >= _MIN_TIME_LENGTH and _MAY_BE_TIME.match(text) else None
        return instant if instant is not None and abs(instant - self.raw.time) < DAY else None

    def _object_at(self, path: str) -> Any:
        return None if path.startswith("$") else self.read(_field(path))

    def holds_time(self, path: str) -> bool:
        """Tell whether the field is a date and time, or anything else that reads as an instant near the record's."""
        return bool(_DATE.match(self.fields.get(path) or "")) or self.stated_time(path) is not None


Saga = list[FlatRecord]
"""The records that share one saga id."""


def flatten(record: Record, decode: Decoder) -> FlatRecord:
    """Decode and flatten a record. An unreadable value gives no fields, but the key and the headers still do."""
    try:
        value = open_envelope(decode(record)) if len(record.value or b"") <= MAX_VALUE_BYTES else None
    except UnreadableError:
        value = None
    record = with_decoded_key(record, decode)
    key_format = _guess_key_format(record)
    lists: dict[str, list[Any]] = {}
    return FlatRecord(record, value, _fields_of(record, value, key_format, lists), key_format, record.time, lists)


def paths_of(records: Iterable[FlatRecord]) -> list[str]:
    """Return the path of every field, in the order in which the records first show it."""
    return list(dict.fromkeys(path for record in records for path in record.fields))


def contains_uuid(text: str) -> bool:
    return bool(_UUID.search(text))


def is_distinctive(text: str) -> bool:
    """Tell whether an id is too long to be shared by chance, as small serial numbers are."""
    return len(text) >= _DISTINCTIVE_LENGTH


def is_prose(text: str | None) -> bool:
    """Tell whether the text has several words, as a message for people has and an id or a label has not."""
    return text is not None and " " in text.strip() and not _DATE.match(text)


def _fields_of(record: Record, value: Any, key_format: str, lists: dict[str, list[Any]]) -> Fields:
    fields: Fields = {}
    _add_fields(fields, lists, "", value, depth=0)
    if isinstance(value, dict) and (type_name := text_of(value.get(TYPE_FIELD))):
        fields[TYPE_FIELD] = type_name
    for name, data in record.headers:
        # The monitor's own headers would make its retries look like another kind of record.
        if name and data is not None and name not in (ACTION_HEADER, RUN_HEADER):
            fields[HEADERS + name] = _field(HEADERS + name).read(record, None)
    if record.key is not None:
        key = _KEY_FIELDS[key_format].read(record, None)
        fields[KEY] = text_of(key)
        _add_fields(fields, {}, KEY + ".", embedded_json(key) if isinstance(key, str) else key, depth=0)
    return fields


@lru_cache(maxsize=1024)
def _field(path: str) -> Field:
    return Field(path)


def _guess_key_format(record: Record) -> str:
    """Tell a key in Schema Registry's framing, take an unprintable one of 4 or 8 bytes for an integer, or else text."""
    key = record.key
    if framed_body(record, "text") is not None and framed_content(record) is not None:
        return AVRO
    if key is None or len(key) not in _INTEGER_KEY_FORMATS or key.decode("utf-8", "surrogateescape").isprintable():
        return "text"
    return _INTEGER_KEY_FORMATS[len(key)]


def _add_fields(fields: Fields, lists: dict[str, list[Any]], prefix: str, value: Any, depth: int) -> None:
    """Add an object's members to `fields`, and those of the objects in it, including JSON inside strings."""
    if not isinstance(value, dict):
        return
    for name, wrapped in value.items():
        member = open_union(wrapped)
        if member is None or len(fields) >= _MAX_FIELDS or not _can_be_named(name, prefix):
            continue
        inner = embedded_json(member) if isinstance(member, str) else member
        fields[prefix + name] = None if isinstance(inner, dict | list) else text_of(member)
        if isinstance(member, list):
            lists[prefix + name] = member
        if isinstance(inner, dict) and depth < _MAX_DEPTH and "." not in name:
            _add_fields(fields, lists, f"{prefix}{name}.", inner, depth + 1)


def _can_be_named(name: object, prefix: str) -> bool:
    """Tell whether a definition could spell this member's path. A leading `$` is reserved for the key and headers."""
    return isinstance(name, str) and name.isprintable() and all(name.split(".")) and bool(prefix or name[0] != "$")
