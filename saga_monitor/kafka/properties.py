"""Reads a properties file, whether it was written for Java's client or for librdkafka."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from saga_monitor.config.errors import InputError

# A larger file was named by mistake, and is not read into memory.
_LARGEST_FILE = 4 * 1024 * 1024
# A longer value is probably a key or a certificate that was pasted in, so no message repeats it.
_PATH_LENGTH_SHOWN = 200
_ENTRY = re.compile(r"([A-Za-z][\w.-]*)(?:\s*[=:]\s*|(?<=\w)\s+(?=\S))(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}


@dataclass(frozen=True)
class Property:
    """Holds one entry of a properties file, with its line for error messages."""

    file: Path
    line: int
    name: str
    value: str = field(repr=False)
    """The value as written, which is how librdkafka's tools read it."""

    @property
    def java_value(self) -> str:
        """Return the value as Java reads it, with its backslash escapes resolved."""
        return unescape(self.value)

    def refuse(self, cause: str) -> NoReturn:
        """Raise an `InputError` that points at this property's line."""
        raise InputError(f"{self.file}:{self.line}: {cause}") from None

    def path(self, name: str) -> Path:
        """Find a file that this property names: from the working folder, or else beside the properties file."""
        try:
            existing = [path for path in (Path(name).expanduser(), self.file.parent / name) if path.exists()]
        except (OSError, RuntimeError):
            self.refuse(f"{self.name} names a file that cannot be read")
        if not existing:
            shown = f": {name}" if len(name) < _PATH_LENGTH_SHOWN else ""
            self.refuse(f"{self.name} names a file that does not exist{shown}")
        return existing[0]


def unescape(text: str) -> str:
    """Resolve Java's backslash escapes."""
    return _ESCAPE.sub(_escaped_character, text)


def _escaped_character(match: re.Match[str]) -> str:
    escape = match[1]
    is_code_point = len(escape) > 1
    return chr(int(escape[1:], 16)) if is_code_point else _CONTROLS.get(escape, escape)


def read_properties(file: Path) -> dict[str, Property]:
    """Return a file's properties by name, or raise `InputError`. A name that is written twice has its last value."""
    properties: dict[str, Property] = {}
    lines = enumerate(re.split(r"\r\n|\r|\n", _read_text(file)), 1)
    for number, line in lines:
        text = line.strip()
        if not text or text.startswith(("#", "!")):
            continue
        while _is_continued(text):
            _, next_line = next(lines, (0, ""))
            text = text[:-1] + next_line.strip()
        entry = _ENTRY.fullmatch(text)
        if not entry or "\0" in text:
            raise InputError(
                f"{file}:{number}: expected name=value. A value that goes on in the next line ends its own with \\"
            )
        name, value = entry.groups()
        properties[name] = Property(file, number, name, value)
    return properties


def _is_continued(text: str) -> bool:
    """Say whether a line ends in a backslash that joins the next line to it."""
    backslashes = len(text) - len(text.rstrip("\\"))
    # Only librdkafka has `sasl.password`, and there a backslash at the end belongs to the password.
    return backslashes % 2 == 1 and not text.startswith("sasl.password")


def _read_text(file: Path) -> str:
    """Read a file in whichever Unicode encoding it has, or else as Latin-1."""
    try:
        with file.open("rb") as opened:
            data = opened.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{file}: cannot read the Kafka properties: {error.strerror}") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{file}: too large for a properties file")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("latin-1")  # Java's own encoding for properties files.
