"""Opens a dump however it was saved: plain or gzipped, UTF-8 or UTF-16, in a file or on standard input."""

import gzip
import io
import json
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

from saga_monitor.config.errors import InputError

STANDARD_INPUT = "-"
# Room for a value well past its own limit with every byte escaped: such a record is set aside, not refused.
LONGEST_LINE = 128 * 1024 * 1024
_BUFFER = 256 * 1024
_OTHER_PACKINGS = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zX": "xz", b"BZh9": "bzip2"}


def dump_name(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else path


def dump_lines(path: str, warn: Callable[[str], None], advance: Callable[[int], None]) -> Iterator[bytes]:
    """Its lines as UTF-8. Bytes that are not text stay as they are, since kcat prints binary values raw."""
    name = dump_name(path)
    try:
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else Path(path).open("rb") as file:
            source = _Source(file, advance)
            if packing := _OTHER_PACKINGS.get(source.start):
                raise InputError(f"{name}: this is a {packing} file: unpack it, or pack it with gzip")
            if source.start.startswith(b"\x1f\x8b"):
                source = _Source(gzip.GzipFile(fileobj=source), lambda _: None)
            yield from _lines(source, name)
            if source.cut_off:
                warn(f"{name}: the gzip file is cut off; what it holds before the cut was read")
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the gzip file is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read the dump: {error.strerror}") from None


def _lines(source: "_Source", name: str) -> Iterator[bytes]:
    encoding = json.detect_encoding(source.start)
    stream: IO[Any] = io.BufferedReader(source, _BUFFER)
    if wide := not encoding.startswith("utf-8"):
        stream = io.TextIOWrapper(stream, encoding, errors="replace", newline="\n")
    while line := stream.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"{name}: a line is longer than {LONGEST_LINE >> 20} MB: a dump has one record a line")
        yield line.encode() if wide else line


class _Source(io.RawIOBase):
    """A stream whose first bytes can be looked at, even where it is a pipe."""

    def __init__(self, file: Any, advance: Callable[[int], None]) -> None:
        self._file = file
        self._advance = advance
        self.cut_off = False
        self.start = b""
        while len(self.start) < 4 and (more := self._take(4 - len(self.start))):
            self.start += more
        self._unread = self.start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread or self._take(len(buffer))
        size = min(len(data), len(buffer))
        buffer[:size], self._unread = data[:size], data[size:]
        return size

    def _take(self, size: int) -> bytes:
        try:
            data: bytes = self._file.read1(size)
        except EOFError:
            self.cut_off = True
            return b""
        self._advance(len(data))
        return data
