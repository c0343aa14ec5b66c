"""Hides the fields under `redact`, and their values wherever else they turn up."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from msgspec.structs import replace

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.encoded_bytes import encoded_bytes, json_string
from saga_monitor.domain.event import MatchResult, Original
from saga_monitor.domain.fields import EVERY, INDEX, Field, open_envelope
from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.unions import may_be_union
from saga_monitor.domain.values import MAX_NESTING, embedded_json, text_of, to_json
from saga_monitor.domain.withholding import HIDDEN as HIDDEN
from saga_monitor.domain.withholding import blanked_part, blanked_wrapper, withheld_error

# A shorter value is masked only as a whole word, or it would shred every text that holds its letters.
_SHORTEST_FRAGMENT = 4
# A shorter value, such as the country in a hidden address, is too common to be a secret, and may well be a dimension.
_SHORTEST_QUOTED = 8
# JSON inside text can nest past the limit of one value. What lies deeper than this is hidden whole.
_MAX_DEPTH = 2 * MAX_NESTING

# With more secrets than this for each character of a text, it is faster to look the text's pieces up among them.
_SECRETS_PER_CHARACTER = 20
# So it is, however long the text, with more than this for each length that the secrets have.
_SECRETS_PER_LENGTH = 200

Path = tuple[str, ...]


class HiddenValues(NamedTuple):
    """What some records showed of their hidden fields, for a redactor that is not given those records."""

    secrets: frozenset[str] = frozenset()
    has_unreadable: bool = False
    """Some value could not be read, so it may hold more secrets than these."""


NOTHING_HIDDEN = HiddenValues()


class Redactor:
    """Shows a set of records, usually one saga's, without what their definitions hide.

    It works in two passes. The constructor collects the values of the hidden fields, called secrets, from all the
    records. `record` and `text` then mask the fields, and each secret wherever else it appears.

    A path is hidden at any depth, so the copy inside an envelope or a dead letter is hidden too. Base64 or a
    Buffer object that holds anything to hide is hidden whole.

    A value that cannot be read has secrets that are not known. All that may quote it is then withheld: the rest of its
    record, the dead letter that carries it, and every error of the set.
    """

    def __init__(
        self,
        catalog: Catalog,
        records: Iterable[Record],
        *,
        everything: bool = False,
        known: HiddenValues = NOTHING_HIDDEN,
        among: Iterable[Record] = (),
    ) -> None:
        """Collect the secrets. `everything` applies every definition's fields, for records that belong to no saga.

        Where a set is read in parts, `among` is all of it. Of those records only the positions are used.
        """
        records = list(records)
        whole_set = [*records, *among]
        fields = _hidden_fields(catalog, whole_set, everything)
        self.active = bool(fields)
        self._decode = catalog.decode
        self._paths = {tuple(field.path.split(".")) for field in fields if field.in_value}
        self._first_names = {path[0] for path in self._paths}
        self._headers = {field.header for field in fields if field.header}
        self._hides_key = any(field.in_key for field in fields)
        self._catalog = catalog
        self._secrets = set(known.secrets)
        self._secret_lengths = set(map(len, known.secrets))
        self._has_unreadable = known.has_unreadable
        self._public = set(catalog.topics)
        """The texts that pages show in any case: topics, sagas' ids and the positions of originals."""
        self._readable = {record.position for record in whole_set if record.value}
        self.missed_decoder = False
        """Whether some value could not be read only because its Schema Registry did not answer."""
        self._opaque: set[bytes] = set()
        """The encoded originals of dead letters that may hold hidden fields, but not as JSON."""
        if self.active:
            originals = [original for record in records for original in self._unwrap(catalog, record)]
            self._collect_secrets(catalog, [*records, *originals], [field for field in fields if not field.in_value])

    @property
    def found(self) -> HiddenValues:
        return HiddenValues(frozenset(self._secrets), self._has_unreadable)

    def error(self, error: str) -> str:
        """Return an error or a trace as anyone may see it."""
        return withheld_error(error) if self._has_unreadable else self.text(error)

    def text(self, text: str) -> str:
        """Mask the known secrets in free text."""
        present = self.secrets_in(text)
        if not present:
            return text
        # The longest come first, so that a secret which holds another is masked whole.
        present.sort(key=len, reverse=True)
        return re.sub("|".join(map(_as_pattern, present)), HIDDEN, text)

    def record(self, record: Record) -> Record:
        """Return the record as anyone may see it. Parts with nothing to hide keep their exact bytes."""
        if not self.active:
            return record
        if self._has_unreadable:
            record = self._without_quotes(record)
        key = self._shown_part(record.key, hide_whole=self._hides_key)
        value = self._shown_value(record)
        headers = tuple(
            (name, self._shown_part(data, hide_whole=name in self._headers)) for name, data in record.headers
        )
        return replace(record, key=key, value=value, headers=headers)

    def secrets_in(self, text: str) -> list[str]:
        """List the known secrets that a text holds."""
        most_to_search_for = min(_SECRETS_PER_CHARACTER * len(text), _SECRETS_PER_LENGTH * len(self._secret_lengths))
        if len(self._secrets) <= most_to_search_for:
            return [secret for secret in self._secrets if secret in text]
        pieces = (text[start : start + size] for size in self._secret_lengths for start in range(len(text) - size + 1))
        return list(self._secrets.intersection(pieces))

    def _without_quotes(self, record: Record) -> Record:
        """Blank the parts of a record that may quote a value which cannot be read."""
        try:
            result = self._catalog.read(record)
        except DecoderUnavailableError:
            result = MatchResult(record, "unreadable", [])
        self._note_public(result)
        original = result.original
        is_unreadable = not record.value or not self._can_decode(record)
        if original or is_unreadable:
            record = replace(
                record, headers=tuple((name, blanked_part(data, self._public)) for name, data in record.headers)
            )
        if is_unreadable or (original and self._lacks_value(original)):
            record = replace(record, key=blanked_part(record.key, self._public))
            if is_unreadable:
                return record
            return replace(record, value=to_json(blanked_wrapper(self._decode(record), self._public)).encode())
        error_fields = [route.match.error for event in result.events for route in event.routes]
        for field in filter(None, [*error_fields, original.source.error if original else None]):
            self._add_secrets(field.read(record, open_envelope(self._decode(record))))
        return record

    def _note_public(self, result: MatchResult) -> None:
        self._public.update(event.saga_id for event in result.events)
        if original := result.original:
            numbers = (original.partition, original.offset, original.timestamp)
            self._public.update(str(number) for number in numbers if number is not None)

    def _can_decode(self, record: Record) -> bool:
        try:
            self._decode(record)
        except (UnreadableError, DecoderUnavailableError):
            return False
        return True

    def _lacks_value(self, original: Original) -> bool:
        """Say whether a dead letter's copy cannot be read, or it has none and its original is not among the records."""
        if original.record.value:
            return not self._can_decode(original.record)
        return original.position not in self._readable

    def _unwrap(self, catalog: Catalog, record: Record) -> list[Record]:
        """Return the original that a record carries, if it is a dead letter, and note an encoded one that is opaque."""
        source = catalog.letter_source(record.topic)
        if source is None:
            return []
        with suppress(UnreadableError, DecoderUnavailableError):
            if source.original_value:
                copy = source.original_value.read(record, open_envelope(self._decode(record)))
            else:
                copy = json_string(record.value)
            data = encoded_bytes(copy)
            if data and self._paths:
                if embedded_json(data.decode("utf-8", "surrogateescape")) is None:
                    self._opaque.add(data)
                # An error text may quote the encoded copy.
                if isinstance(copy, str) and self._hides_bytes(data, 0):
                    self._add_secrets(copy)
        try:
            result = catalog.read(record)
        except DecoderUnavailableError:
            self._note_unreadable(missed_decoder=True)
            return []
        self._note_public(result)
        if result.original is None:
            return []
        if not result.original.record.value and self._lacks_value(result.original):
            self._note_unreadable()
        return [result.original.record]

    def _note_unreadable(self, *, missed_decoder: bool = False) -> None:
        """Note that a value cannot be read. That matters only where some hidden field lies in values."""
        self._has_unreadable |= bool(self._paths)
        self.missed_decoder |= missed_decoder

    def _hides_bytes(self, data: bytes, depth: int) -> bool:
        """Say whether the bytes inside base64 or a Buffer hold a hidden field or a secret."""
        text = data.decode("utf-8", "surrogateescape")
        if data in self._opaque or any(f'"{path[-1]}"' in text for path in self._paths):
            return True
        if embedded_json(text) is not None:
            return self._mask_string(text, set(), depth + 1) != text
        # Any word can pass for base64, and a short secret turns up in its bytes by chance.
        return text in self._secrets or any(len(each) >= _SHORTEST_FRAGMENT for each in self.secrets_in(text))

    def _collect_secrets(self, catalog: Catalog, records: list[Record], key_and_header_fields: list[Field]) -> None:
        for record in records:
            with_key = record
            if self._hides_key:
                with suppress(DecoderUnavailableError):
                    with_key = catalog.with_decoded_key(record)
            for field in key_and_header_fields:
                self._add_secrets(field.read(with_key, None))
            if self._paths and record.value:
                try:
                    self._scan_value(self._decode(record))
                except (UnreadableError, DecoderUnavailableError) as error:
                    self._note_unreadable(missed_decoder=isinstance(error, DecoderUnavailableError))

    def _scan_value(self, value: Any) -> None:
        """Collect the secrets in a decoded value.

        `_mask` collects them as it goes, but it copies all that it visits. So this cheaper walk calls it only below a
        name with which a hidden path can begin.
        """
        first_names = self._first_names
        any_name_fits = EVERY in first_names
        pending = [value]
        while pending:
            item = pending.pop()
            if isinstance(item, dict):
                for name, child in item.items():
                    if any_name_fits or name in first_names or "." in name:
                        self._scan_field(name, child)
                    elif type(child) is not str or "{" in child or "[" in child:
                        pending.append(child)
            elif isinstance(item, list):
                if item is value:  # Only at the top can a path begin with a list's index.
                    self._mask_from_top(item)
                pending += item
            elif isinstance(item, str) and ("{" in item or "[" in item):
                pending.append(embedded_json(item))

    def _scan_field(self, name: str, value: Any) -> None:
        if (name,) in self._paths:
            self._add_secrets(value)
        else:
            self._mask_from_top({name: value})

    def _add_secrets(self, value: Any) -> None:
        """Take each scalar in a hidden value as a secret. Booleans and blank text would mask too much."""
        pending = [value]
        while pending:
            item = pending.pop()
            if isinstance(item, dict):
                pending += item.values()
            elif isinstance(item, list):
                pending += item
            elif not isinstance(item, bool):
                text = text_of(item)
                if text and text not in self._secrets and text.strip():
                    # An error text often quotes the JSON, escapes and all.
                    spellings = {text, str(item), json.dumps(text)[1:-1], to_json(text)[1:-1]}
                    self._secrets |= spellings
                    self._secret_lengths.update(map(len, spellings))

    def _shown_part(self, data: bytes | None, *, hide_whole: bool) -> bytes | None:
        """Return a key or a header's value as it is shown."""
        if data is None:
            return None
        return HIDDEN.encode() if hide_whole else self._mask_bytes(data)

    def _shown_value(self, record: Record) -> bytes | None:
        """Return the value's own bytes where they hide nothing, and otherwise its masked JSON."""
        if not record.value:
            return record.value
        try:
            value = self._decode(record)
        except (UnreadableError, DecoderUnavailableError):
            # The hidden fields cannot be located in it, so all of it is hidden.
            return HIDDEN.encode() if self._paths else self._mask_bytes(record.value)
        masked = to_json(self._mask_from_top(value))
        # A decoder may have dropped part of the bytes: an envelope, or the first of two equal names.
        names_a_hidden_field = any(f'"{path[-1]}"'.encode() in record.value for path in self._paths)
        if names_a_hidden_field or masked != to_json(value) or self._mask_bytes(record.value) != record.value:
            return masked.encode()
        return record.value

    def _mask_bytes(self, data: bytes) -> bytes:
        text = data.decode("utf-8", "surrogateescape")
        masked = self._mask_string(text, set(), 0)
        return data if masked == text else masked.encode("utf-8", "backslashreplace")

    def _mask_from_top(self, value: Any) -> Any:
        return self._mask(value, set(), 0)

    def _mask(self, value: Any, remaining: set[Path], depth: int) -> Any:
        """Return a copy of a value with its hidden fields and its secrets masked, and collect those fields' values.

        `remaining` holds what is left of each hidden path whose start leads here. An empty path among them means
        that this value is itself a hidden field.
        """
        if () in remaining or depth > _MAX_DEPTH:
            self._add_secrets(value)
            return None if value is None else HIDDEN
        if isinstance(value, dict):
            if (data := encoded_bytes(value)) and self._hides_bytes(data, depth):
                return HIDDEN
            return self._mask_object(value, remaining, depth)
        if isinstance(value, list):
            return self._mask_list(value, remaining, depth)
        if isinstance(value, str):
            return self._mask_string(value, remaining, depth)
        text = text_of(value) or ""
        return HIDDEN if len(text) >= _SHORTEST_FRAGMENT and text in self._secrets else value

    def _mask_object(self, value: dict[Any, Any], remaining: set[Path], depth: int) -> dict[str, Any]:
        """Mask an object's names and values. Every hidden path may also begin afresh here, or skip a wrapper."""
        paths = remaining | self._paths
        skipping = remaining if remaining and may_be_union(value) else set()
        return {
            self.text(str(name)): self._mask(item, skipping | _paths_below(paths, str(name)), depth + 1)
            for name, item in value.items()
        }

    def _mask_list(self, items: list[Any], remaining: set[Path], depth: int) -> list[Any]:
        """Mask a list's items. A path may name an index, or leave it out and so apply to every item."""
        paths = remaining | self._paths if depth == 0 else remaining
        masked = []
        for index, item in enumerate(items):
            below = _paths_below(paths, str(index)) | _paths_below(paths, str(index - len(items)))
            masked.append(self._mask(item, remaining | below, depth + 1))
        return masked

    def _mask_string(self, text: str, remaining: set[Path], depth: int) -> str:
        """Mask a string as the JSON or the base64 that it holds, or else as free text."""
        embedded = embedded_json(text)
        if embedded is None:
            data = encoded_bytes(text)
            return HIDDEN if data and self._hides_bytes(data, depth) else self.text(text)
        masked = to_json(self._mask(embedded, remaining, depth + 1))
        return text if masked == to_json(embedded) else masked


def quoted_secrets(text: str, hidden: Iterable[Field], record: Record, value: Any) -> list[str]:
    """Return the long values of a record's hidden fields that a text of the same record holds, the longest first.

    Unlike a `Redactor` it is cheap enough for every record, since it reads each field only where its path says.
    """
    if len(text) < _SHORTEST_QUOTED:
        return []
    pending = [field.read(record, value) for field in hidden]
    quoted = []
    while pending:
        part = pending.pop()
        if isinstance(part, dict | list):
            pending += part.values() if isinstance(part, dict) else part
        elif part is not None and len(secret := text_of(part) or "") >= _SHORTEST_QUOTED and secret in text:
            quoted.append(secret)
    return sorted(quoted, key=len, reverse=True) if quoted else quoted


def may_hide(hidden: Field, field: Field) -> bool:
    """Say whether a field under `redact` may cover a value that another field reads. It applies at any depth."""
    if hidden.in_key or field.in_key:
        return hidden.in_key and field.in_key and f"{field.path}.".startswith(f"{hidden.path}.")
    if not (hidden.in_value and field.in_value):
        return hidden.path == field.path
    parts = field.path.split(".")
    # A last `*` alone could be any name at all, which says nothing of this hidden field.
    starts = [start for start in range(len(parts)) if start == 0 or parts[start:] != [EVERY]]
    return any(_leads_into(parts[start:], hidden.path.split(".")) for start in starts)


def _leads_into(parts: list[str], hidden: list[str]) -> bool:
    """Say whether a path may begin with a hidden one, which need not name a list's index."""
    for position, part in enumerate(parts, 1):
        if not hidden:
            break
        reads_any_name = part == EVERY and position == len(parts)
        if hidden[0] in (part, EVERY) or reads_any_name or _may_be_same_element(part, hidden[0]):
            hidden = hidden[1:]
        elif part != EVERY and not INDEX.fullmatch(part):
            return False
    return not hidden


def _may_be_same_element(part: str, index: str) -> bool:
    if not INDEX.fullmatch(index):
        return False
    return part == EVERY or (bool(INDEX.fullmatch(part)) and part.startswith("-") != index.startswith("-"))


def _hidden_fields(catalog: Catalog, records: list[Record], everything: bool) -> set[Field]:
    """Return the `redact` fields of the definitions that read any of the records' topics, or of all of them."""
    topics = {record.topic for record in records}
    return {
        field
        for definition in catalog.definitions.values()
        if everything or not topics.isdisjoint(definition.topics | definition.former_topics)
        for field in definition.redact
    }


def _paths_below(paths: set[Path], name: str) -> set[Path]:
    """Return what is left of each path that leads through a field of this name. A name may itself hold dots."""
    parts = tuple(name.split("."))
    by_name = {path[len(parts) :] for path in paths if path[: len(parts)] == parts}
    by_wildcard = {path[1:] for path in paths if path[0] == EVERY}
    return by_name | by_wildcard


def _as_pattern(secret: str) -> str:
    escaped = re.escape(secret)
    return escaped if len(secret) >= _SHORTEST_FRAGMENT else rf"(?<![\w-]){escaped}(?![\w-])"
