"""Records flattened into the fields that a definition can name."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from saga_monitor.domain.fields import HEADERS, KEY, KEY_WIDTHS, Field, open_envelope
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.times import DAY, Micros, parse_instant
from saga_monitor.domain.values import MAX_VALUE_BYTES, Decoder, embedded_json, text_of
from saga_monitor.formats.plain import TYPE_FIELD

Fields = dict[str, str | None]
"""Each field that is present and not null, with its text. An object or a list has None."""

_DEEPEST = 6
_MOST_FIELDS = 300
_UUID = re.compile(r"[0-9a-f]{8}-?[0-9a-f]{4}-?[0-9a-f]{4}-?[0-9a-f]{4}-?[0-9a-f]{12}", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


@dataclass(eq=False, slots=True)
class Sighting:
    record: Record
    value: Any
    fields: Fields
    key_format: str
    time: Micros
    """Orders a saga's records: the Kafka time, until a better field is found."""

    @property
    def topic(self) -> str:
        return self.record.topic

    @property
    def value_paths(self) -> list[str]:
        return [path for path in self.fields if not path.startswith("$")]

    def read(self, field: Field) -> Any:
        return field.read(self.record, self.value)

    def text(self, field: Field) -> str | None:
        return text_of(self.read(field))

    def stated_time(self, path: str) -> Micros | None:
        """The field as an instant, where it is one near the record's own."""
        text = self.fields.get(path) or ""
        stated = parse_instant(text) if len(text) >= 10 and text[:4].isdigit() else None
        return stated if stated is not None and abs(stated - self.record.time) < DAY else None

    def holds_time(self, path: str) -> bool:
        return bool(_DATE.match(self.fields.get(path) or "")) or self.stated_time(path) is not None


def sight(record: Record, decode: Decoder) -> Sighting:
    """A value that cannot be read gives no fields, but the key and the headers still do."""
    try:
        value = open_envelope(decode(record)) if len(record.value or b"") <= MAX_VALUE_BYTES else None
    except UnreadableError:
        value = None
    key_format = _key_format(record.key)
    return Sighting(record, value, flatten(record, value, key_format), key_format, record.time)


def flatten(record: Record, value: Any, key_format: str = "text") -> Fields:
    fields: Fields = {}
    _enter(fields, "", value, 0)
    if isinstance(value, dict) and (type_name := text_of(value.get(TYPE_FIELD))):
        fields[TYPE_FIELD] = type_name
    for name, data in record.headers:
        if name and data is not None:
            fields[HEADERS + name] = data.decode("utf-8", "backslashreplace")
    if record.key is not None:
        key = _KEYS[key_format].read(record, None)
        fields[KEY] = text_of(key)
        _enter(fields, KEY + ".", embedded_json(key) if isinstance(key, str) else key, 0)
    return fields


_KEYS = {name: Field(KEY, name) for name in KEY_WIDTHS}


def _key_format(key: bytes | None) -> str:
    if key is None or len(key) not in (4, 8) or key.decode("utf-8", "surrogateescape").isprintable():
        return "text"
    return "long" if len(key) == 8 else "int"


def _enter(fields: Fields, prefix: str, value: Any, depth: int) -> None:
    for name, item in value.items() if isinstance(value, dict) else ():
        if item is None or len(fields) >= _MOST_FIELDS or not _can_be_named(name, prefix):
            continue
        inner = embedded_json(item) if isinstance(item, str) else item
        fields[prefix + name] = None if isinstance(inner, dict | list) else text_of(item)
        if isinstance(inner, dict) and depth < _DEEPEST and "." not in name:
            _enter(fields, f"{prefix}{name}.", inner, depth + 1)


def _can_be_named(name: object, prefix: str) -> bool:
    return isinstance(name, str) and name.isprintable() and all(name.split(".")) and bool(prefix or name[0] != "$")


def is_uuid(text: str) -> bool:
    return bool(_UUID.search(text))


def is_prose(text: str | None) -> bool:
    return text is not None and " " in text.strip() and not _DATE.match(text)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def paths_of(sightings: Iterable[Sighting]) -> list[str]:
    """Every field, in the order in which records first show it."""
    return list(dict.fromkeys(path for each in sightings for path in each.fields))


def share(flags: Iterable[object]) -> float:
    """The part that is true, and 0 of nothing."""
    counted = [bool(flag) for flag in flags]
    return sum(counted) / len(counted) if counted else 0.0
