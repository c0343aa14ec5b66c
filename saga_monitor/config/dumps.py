"""Reads dumps: what `kcat -C -J` prints, one record a line."""

import json
from collections.abc import Iterator
from pathlib import Path

from saga_monitor.config.errors import InputError
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros, kafka_time


def read_dump(path: Path, arrived: Micros) -> Iterator[Record]:
    """`arrived` stands in for a timestamp that is missing or in the future."""
    try:
        with path.open(encoding="utf-8", errors="surrogateescape", newline="\n") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    yield _record(line, arrived)
                except (ValueError, KeyError, TypeError, AttributeError) as error:
                    raise InputError(f"{path}:{number}: not a line of `kcat -C -J`: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the dump: {error.strerror}") from None


def _record(line: str, arrived: Micros) -> Record:
    entry = json.loads(line, strict=False)
    flat = entry.get("headers") or []
    return Record(
        topic=entry["topic"],
        partition=entry["partition"],
        offset=entry["offset"],
        time=kafka_time(entry.get("ts"), arrived),
        key=_bytes(entry.get("key")),
        value=_bytes(entry.get("payload")),
        headers=tuple((name, _bytes(value)) for name, value in zip(flat[::2], flat[1::2], strict=True)),
        timestamp=entry.get("ts"),
    )


def _bytes(text: str | None) -> bytes | None:
    return None if text is None else text.encode("utf-8", "surrogateescape")
