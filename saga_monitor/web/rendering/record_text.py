"""A record's bytes as a person can read them, with no digit changed."""

import base64
import json
import re
from dataclasses import dataclass

from saga_monitor.domain.record import DecoderUnavailableError, Record, UnreadableError
from saga_monitor.domain.values import Decoder, embedded_json, to_json, well_formed

_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_JSON_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}\[\],:]|[^\s"{}\[\],:]+', re.DOTALL)
_LONGEST_INDENTED = 200_000


@dataclass(frozen=True)
class Exact:
    text: str
    note: str = ""
    """What is shown, where that is not simply the bytes as text."""
    original: str | None = None
    """What a copy gives. None where the bytes are null, or were cut."""
    cut: bool = False

    @property
    def clipboard(self) -> str:
        return "" if self.original is None else json.dumps(self.original)


def exact(data: bytes | None, longest: int | None = None) -> Exact:
    if not data:
        return Exact("", "null" if data is None else "empty")
    text = _text(data)
    if text is None:
        return _fitted(base64.b64encode(data).decode(), f"binary, {len(data):,} bytes, as base64", longest)
    return _fitted(text, "", longest)


def exact_value(record: Record, decode: Decoder, longest: int | None = None) -> Exact:
    """JSON is indented, token for token. Avro and the like are decoded. A copy gives the bytes as they came."""
    shown = exact(record.value, longest)
    if shown.note.startswith("binary"):
        try:
            decoded = well_formed(to_json(decode(record)))
        except (UnreadableError, DecoderUnavailableError):
            return shown
        fitted = _fitted(decoded, "decoded from binary; a copy gives the bytes as base64", longest)
        return Exact(fitted.text if fitted.cut else _indented(decoded), fitted.note, shown.original, fitted.cut)
    if not shown.cut and len(shown.text) <= _LONGEST_INDENTED and embedded_json(shown.text) is not None:
        return Exact(_indented(shown.text), "", shown.original)
    return shown


def _text(data: bytes) -> str | None:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    return None if _CONTROL.search(text) else text


def _fitted(text: str, note: str, longest: int | None) -> Exact:
    if longest is not None and len(text) > longest:
        return Exact(text[:longest] + "…", note, None, cut=True)
    return Exact(text, note, text)


def _indented(text: str) -> str:
    parts, depth = [], 0
    for token in _JSON_TOKEN.findall(text):
        if token in ("}", "]"):
            depth -= 1
            parts.append("\n" + "  " * depth + token)
        elif token in ("{", "[", ","):
            depth += token != ","
            parts.append(token + "\n" + "  " * depth)
        else:
            parts.append(": " if token == ":" else token)
    return "".join(parts)
