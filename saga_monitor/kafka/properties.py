"""Reads a properties file, whether it was written for Java's client or for librdkafka."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from saga_monitor.config.errors import InputError

_LARGEST_FILE = 4 * 1024 * 1024
_ENTRY = re.compile(r"([A-Za-z][\w.-]*)(?:\s*[=:]\s*|(?<=\w)\s+(?=\S))(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}


@dataclass(frozen=True)
class Property:
    file: Path
    line: int
    name: str
    value: str = field(repr=False)
    """As written, which is how librdkafka's tools read it."""

    @property
    def java_value(self) -> str:
        return unescape(self.value)

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.file}:{self.line}: {cause}") from None

    def path(self, written: str) -> Path:
        """A file that it names: as seen from the working folder, or else from the properties file."""
        try:
            found = [each for each in (Path(written).expanduser(), self.file.parent / written) if each.exists()]
        except (OSError, RuntimeError):
            self.refuse(f"{self.name} names a file that cannot be read")
        if not found:
            self.refuse(
                f"{self.name} names a file that does not exist" + (f": {written}" if len(written) < 200 else "")
            )
        return found[0]


def unescape(text: str) -> str:
    return _ESCAPE.sub(lambda it: chr(int(it[1][1:], 16)) if len(it[1]) > 1 else _CONTROLS.get(it[1], it[1]), text)


def read_properties(file: Path) -> dict[str, Property]:
    """A name that is written twice has its last value."""
    properties: dict[str, Property] = {}
    lines = enumerate(re.split(r"\r\n|\r|\n", _read_text(file)), 1)
    for number, line in lines:
        text = line.strip()
        if not text or text.startswith(("#", "!")):
            continue
        # Only librdkafka has `sasl.password`, and there a backslash at the end belongs to the password.
        while (len(text) - len(text.rstrip("\\"))) % 2 and not text.startswith("sasl.password"):
            text = text[:-1] + next(lines, (0, ""))[1].strip()
        entry = _ENTRY.fullmatch(text)
        if not entry or "\0" in text:
            raise InputError(
                f"{file}:{number}: expected name=value. A value that goes on in the next line ends its own with \\"
            )
        properties[entry[1]] = Property(file, number, entry[1], entry[2])
    return properties


def _read_text(file: Path) -> str:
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
