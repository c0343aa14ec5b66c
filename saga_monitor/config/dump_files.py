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
# Room for a value well past its own limit with every byte escaped: such a record is unreadable, and its dump
# is not refused.
LONGEST_LINE = 128 * 1024 * 1024
_BUFFER_BYTES = 256 * 1024
# The first bytes of a file tell its compression and its text encoding.
_SIGNATURE_BYTES = 4
_GZIP_SIGNATURE = b"\x1f\x8b"
_UNSUPPORTED_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zX": "xz", b"BZh9": "bzip2"}


def dump_name(path: str) -> str:
    """Return what messages call the dump at `path`."""
    return "standard input" if path == STANDARD_INPUT else path


def dump_lines(path: str, warn: Callable[[str], None], advance: Callable[[int], None]) -> Iterator[bytes]:
    """Yield a dump's lines as UTF-8, and tell `advance` how many bytes were read.

    Bytes that are not text stay as they are, since kcat prints binary values raw.
    """
    name = dump_name(path)
    try:
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else Path(path).open("rb") as file:
            source = _PeekableStream(file, advance)
            if archive := _UNSUPPORTED_ARCHIVES.get(source.start):
                raise InputError(f"{name}: this is a {archive} file: unpack it, or pack it with gzip")
            if source.start.startswith(_GZIP_SIGNATURE):
                source = _PeekableStream(gzip.GzipFile(fileobj=source), lambda _: None)
            yield from _lines(source, name)
            if source.cut_off:
                warn(f"{name}: the gzip file is cut off; what it holds before the cut was read")
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the gzip file is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read the dump: {error.strerror}") from None


def _lines(source: "_PeekableStream", name: str) -> Iterator[bytes]:
    encoding = json.detect_encoding(source.start)
    stream: IO[Any] = io.BufferedReader(source, _BUFFER_BYTES)
    needs_recoding = not encoding.startswith("utf-8")
    if needs_recoding:
        stream = io.TextIOWrapper(stream, encoding, errors="replace", newline="\n")
    while line := stream.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"{name}: a line is longer than {LONGEST_LINE >> 20} MB: a dump has one record a line")
        yield line.encode() if needs_recoding else line


class _PeekableStream(io.RawIOBase):
    """A stream whose first bytes can be looked at, even where it is a pipe."""

    def __init__(self, file: Any, advance: Callable[[int], None]) -> None:
        self._file = file
        self._advance = advance
        self.cut_off = False
        self.start = b""
        while len(self.start) < _SIGNATURE_BYTES and (more := self._read_chunk(_SIGNATURE_BYTES - len(self.start))):
            self.start += more
        self._unread = self.start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread or self._read_chunk(len(buffer))
        size = min(len(data), len(buffer))
        buffer[:size] = data[:size]
        self._unread = data[size:]
        return size

    def _read_chunk(self, size: int) -> bytes:
        """Read up to `size` bytes. A gzip file that is cut off ends there, with `cut_off` set."""
        try:
            data: bytes = self._file.read1(size)
        except EOFError:
            self.cut_off = True
            return b""
        self._advance(len(data))
        return data
