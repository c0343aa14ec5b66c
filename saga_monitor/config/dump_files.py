"""Opens a dump however it was saved: plain or gzipped, UTF-8 or UTF-16, in a file or on standard input."""

import gzip
import io
import json
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, NoReturn

from saga_monitor.config.errors import InputError

STANDARD_INPUT = "-"
# Room for a value well past its own limit with every byte escaped: such a record is unreadable, and its dump
# is not refused.
LONGEST_LINE = 128 * 1024 * 1024
# Traffic packs to a tenth or a thirtieth. A gzip file that unpacks to more than this many times its size is held to the
# two limits below, since a few megabytes of it can take hours to read, or all the memory.
_MAX_EXPANSION = 100
_EXPANDED_BYTES = 48 * 1024 * 1024
_EXPANDED_LINE = 8 * 1024 * 1024
# Towards `_EXPANDED_BYTES`, each line counts for more, by about what its record's objects take: the first figure or, if
# it is longer than that, the second for each bracket and comma.
_LINE_OVERHEAD = 1024
_ITEM_OVERHEAD = 32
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
                guard = _ExpansionGuard(name, source)
                source = _PeekableStream(gzip.GzipFile(fileobj=source), guard.note_unpacked)
                yield from map(guard.note_line, _lines(source, name))
            else:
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


class _ExpansionGuard:
    """Refuses a gzip file that unpacks to far more than its size, before that has taken much time or memory."""

    def __init__(self, name: str, packed: "_PeekableStream") -> None:
        self._name = name
        self._packed = packed
        self._unpacked = 0
        self._overhead = 0
        self._line_began = 0

    def note_unpacked(self, size: int) -> None:
        self._unpacked += size
        self._check()

    def note_line(self, line: bytes) -> bytes:
        self._line_began = self._unpacked
        items = sum(map(line.count, b"{[,")) if len(line) > _LINE_OVERHEAD else 0
        self._overhead += max(items * _ITEM_OVERHEAD, _LINE_OVERHEAD)
        self._check()
        return line

    def _check(self) -> None:
        if self._unpacked <= _MAX_EXPANSION * self._packed.bytes_read:
            return
        if self._unpacked - self._line_began > _EXPANDED_LINE:
            self._refuse(f"has a line of over {_EXPANDED_LINE >> 20} MB")
        if self._unpacked + self._overhead > _EXPANDED_BYTES:
            self._refuse(
                f"holds over {_EXPANDED_BYTES >> 20} MB, with 1 KB added for each line and more for a long one"
            )

    def _refuse(self, excess: str) -> NoReturn:
        raise InputError(
            f"{self._name}: the gzip file unpacks to over {_MAX_EXPANSION} times its size, and {excess}. "
            "That is the limit for such a file: if it is a real dump, unpack it first"
        )


class _PeekableStream(io.RawIOBase):
    """A stream whose first bytes can be looked at, even where it is a pipe."""

    def __init__(self, file: Any, advance: Callable[[int], None]) -> None:
        self._file = file
        self._advance = advance
        self.cut_off = False
        self.bytes_read = 0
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
        self.bytes_read += len(data)
        self._advance(len(data))
        return data
