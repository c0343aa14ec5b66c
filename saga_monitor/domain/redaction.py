"""Hides the fields under `redact`, and their values wherever else they turn up."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.values import MAX_NESTING, embedded_json, text_of, to_json

HIDDEN = "[redacted]"

# A shorter value is masked only as a whole word, or it would shred every text that holds its letters.
_SHORTEST_FRAGMENT = 4

Path = tuple[str, ...]


class Redactor:
    """Shows a set of records, usually one saga's, without what their definitions hide.

    A path is hidden at any depth, so the copy inside an envelope or a dead letter is hidden too.
    """

    def __init__(self, catalog: Catalog, records: Iterable[Record], *, everything: bool = False) -> None:
        """`everything` applies every definition's fields, for records that belong to no saga."""
        records = list(records)
        topics = {record.topic for record in records}
        applied = (each for each in catalog.definitions.values() if everything or not topics.isdisjoint(each.topics))
        fields = {field for definition in applied for field in definition.redact}
        self._decode = catalog.decode
        self._paths = {tuple(field.path.split(".")) for field in fields if field.in_value}
        self._first_names = {path[0] for path in self._paths}
        self._headers = {field.header for field in fields if field.header}
        self._hides_key = any(field.in_key for field in fields)
        self.active = bool(fields)
        self._secrets: set[str] = set()
        outside_values = [field for field in fields if not field.in_value]
        for record in records if fields else ():
            for field in outside_values:
                self._collect(field.read(record, None))
            if self._paths and record.value:
                with suppress(UnreadableError, DecoderUnavailableError):
                    self._find_secrets(self._decode(record))

    def text(self, text: str) -> str:
        """Mask the hidden values in free text, such as an error."""
        if not (present := [secret for secret in self._secrets if secret in text]):
            return text
        return re.sub("|".join(map(_as_pattern, sorted(present, key=len, reverse=True))), HIDDEN, text)

    def record(self, record: Record) -> Record:
        """The record as anyone may see it. Parts with nothing to hide keep their exact bytes."""
        if not self.active:
            return record
        hidden = HIDDEN.encode()
        return replace(
            record,
            key=hidden if self._hides_key and record.key is not None else self._bytes(record.key),
            value=self._shown_value(record),
            headers=tuple(
                (name, hidden if name in self._headers and value is not None else self._bytes(value))
                for name, value in record.headers
            ),
        )

    def _find_secrets(self, value: Any) -> None:
        """`_walk` finds them too, but is worth its cost only below a name with which a path begins."""
        pending, first_names, any_name = [value], self._first_names, "*" in self._first_names
        while pending:
            item = pending.pop()
            if isinstance(item, dict):
                for name, inner in item.items():
                    if any_name or name in first_names or "." in name:
                        self._walk({name: inner}, set(), 0)
                    elif type(inner) is not str or "{" in inner or "[" in inner:
                        pending.append(inner)
            elif isinstance(item, list):
                if item is value:
                    self._walk(item, set(), 0)
                pending += item
            elif isinstance(item, str) and ("{" in item or "[" in item):
                pending.append(embedded_json(item))

    def _shown_value(self, record: Record) -> bytes | None:
        if not record.value:
            return record.value
        try:
            value = self._decode(record)
        except (UnreadableError, DecoderUnavailableError):
            # Where the fields are cannot be told, so all of it is hidden.
            return HIDDEN.encode() if self._paths else self._bytes(record.value)
        shown = to_json(self._walk(value, set(), 0))
        # A decoder may have dropped part of the bytes: an envelope, or the first of two equal names.
        suspect = any(f'"{path[-1]}"'.encode() in record.value for path in self._paths)
        if suspect or shown != to_json(value) or self._bytes(record.value) != record.value:
            return shown.encode()
        return record.value

    def _bytes(self, data: bytes | None) -> bytes | None:
        if data is None:
            return None
        text = data.decode("utf-8", "surrogateescape")
        shown = self._walk(text, set(), 0)
        return data if shown == text else str(shown).encode("utf-8", "backslashreplace")

    def _walk(self, value: Any, begun: set[Path], depth: int) -> Any:
        """`begun` holds the rest of each path whose start leads here."""
        if () in begun or depth > 2 * MAX_NESTING:
            self._collect(value)
            return None if value is None else HIDDEN
        if isinstance(value, dict):
            paths = begun | self._paths
            return {
                self.text(str(name)): self._walk(item, _rests(paths, str(name)), depth + 1)
                for name, item in value.items()
            }
        if isinstance(value, list):
            return [
                self._walk(item, begun | _rests(begun | (self._paths if depth == 0 else set()), str(index)), depth + 1)
                for index, item in enumerate(value)
            ]
        if isinstance(value, str):
            if (inner := embedded_json(value)) is not None:
                shown = to_json(self._walk(inner, begun, depth + 1))
                return value if shown == to_json(inner) else shown
            return self.text(value)
        text = text_of(value) or ""
        return HIDDEN if len(text) >= _SHORTEST_FRAGMENT and text in self._secrets else value

    def _collect(self, value: Any) -> None:
        pending = [value]
        while pending:
            item = pending.pop()
            if isinstance(item, dict | list):
                pending += item.values() if isinstance(item, dict) else item
            elif not isinstance(item, bool) and (text := text_of(item)) and text.strip() and text not in self._secrets:
                # An error text often quotes the JSON, escapes and all.
                self._secrets |= {text, str(item), json.dumps(text)[1:-1], to_json(text)[1:-1]}


def _rests(paths: set[Path], name: str) -> set[Path]:
    parts = tuple(name.split("."))
    return {path[len(parts) :] for path in paths if path[: len(parts)] == parts} | {
        path[1:] for path in paths if path[0] == "*"
    }


def _as_pattern(secret: str) -> str:
    escaped = re.escape(secret)
    return escaped if len(secret) >= _SHORTEST_FRAGMENT else rf"(?<![\w-]){escaped}(?![\w-])"
