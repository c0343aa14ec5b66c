"""Reads and writes dumps: what `kcat -C -J` prints, one record a line."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from saga_monitor.config.dump_files import LONGEST_LINE, dump_lines, dump_name
from saga_monitor.config.errors import InputError
from saga_monitor.domain.originals import TOPIC_NAME
from saga_monitor.domain.record import Header, Record
from saga_monitor.domain.times import Micros, kafka_time
from saga_monitor.domain.values import to_json, well_formed

logger = logging.getLogger(__name__)

_strict = msgspec.json.Decoder(dict, float_hook=Decimal)
_lenient = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal, strict=False)
# Byte order marks of files that were joined, and what `jq --slurp` puts around records.
_BETWEEN_RECORDS = re.compile(r"[\s\ufeff\x1a,\[\]]*")
_WHOLE = re.compile(r"(-?[0-9]{1,19})(\.0+)?")
_NO_ESCAPED_BYTE = re.compile("[\ud800-\udc7f\udd00-\udfff]")


def read_dumps(
    paths: Sequence[str],
    arrived: Micros,
    *,
    warn: Callable[[str], None],
    advance: Callable[[int], None] = lambda _: None,
) -> Iterator[Record]:
    """`-` is standard input. `arrived` stands in for a timestamp that is missing or in the future.

    `advance` is given the number of bytes each time that some are taken from a file.
    """
    for path in paths:
        name, number = dump_name(path), 0
        for number, entry in _entries(dump_lines(path, warn, advance), name, warn):
            try:
                yield _record(entry, arrived)
            except ValueError as error:
                raise _refusal(name, number, str(error)) from None
            except RecursionError:
                raise _refusal(name, number, "it is nested too deeply") from None
        if not number:
            warn(f"{name}: the dump has no records")


def read_dump(path: Path, arrived: Micros) -> Iterator[Record]:
    return read_dumps([str(path)], arrived, warn=logger.warning)


def dump_line(record: Record) -> bytes:
    """One line, with its line break. A byte that is not text is written as an escape, `\\udc80` to `\\udcff`."""
    entry: dict[str, object] = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
    entry["ts"] = record.timestamp
    if record.headers:
        entry["headers"] = [part for name, value in record.headers for part in (name, _text(value))]
    entry |= {"key": _text(record.key), "payload": _text(record.value)}
    return json.dumps(entry, ensure_ascii=False).encode("utf-8", "backslashreplace") + b"\n"


def _entries(lines: Iterable[bytes], name: str, warn: Callable[[str], None]) -> Iterator[tuple[int, Any]]:
    broken: InputError | None = None
    for number, line in _joined(lines):
        # kcat's own remarks start with %, and get into a dump by `2>&1`.
        if line.isspace() or line.startswith((b"% ", b"#")):
            continue
        if broken:
            raise broken
        try:
            entries = [_strict.decode(line)]
        except (ValueError, ArithmeticError, RecursionError):
            entries, rest, cause = _untidy_entries(line)
            if cause:
                broken, last = _refusal(name, number, cause), number
                if not _may_be_cut_off(rest):
                    raise broken from None
        for entry in entries:
            yield number, entry
    if broken:
        warn(f"{name}:{last}: the last line is cut off, and was left out")


def _joined(lines: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Numbered lines. A record that `jq` spread over several comes as one."""
    spread = bytearray()
    first, closer = 0, b""
    for number, line in enumerate(lines, 1):
        if spread:
            spread += line
            if line.startswith(closer) or len(spread) > LONGEST_LINE:
                yield first, bytes(spread)
                spread.clear()
        elif len(line) < 16 and line.lstrip(b"\xef\xbb\xbf").strip() == b"{":
            first, closer = number, line.lstrip(b"\xef\xbb\xbf").partition(b"{")[0] + b"}"
            spread += line
        else:
            yield number, line
    if spread:
        yield first, bytes(spread)


def _untidy_entries(line: bytes) -> tuple[list[Any], str, str]:
    """The whole entries of a line, what is left of it, and what is wrong with that."""
    text = line.decode("utf-8", "surrogateescape")
    entries: list[Any] = []
    position = 0
    while (gap := _BETWEEN_RECORDS.match(text, position)) and gap.end() < len(text):
        try:
            entry, position = _lenient.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            return entries, text[gap.end() :], f"it is not JSON: {error.msg} (character {error.pos + 1})"
        except (ValueError, ArithmeticError, RecursionError):
            return entries, "", "it holds a number out of range, or is nested too deeply"
        entries.append(entry)
    return entries, "", ""


def _may_be_cut_off(rest: str) -> bool:
    """A line that was closed and ended is whole, and wrong."""
    return bool(re.match(r'\{\s*("|\ufffd?$)', rest)) and not rest.endswith(("}\n", "}\r\n"))


def _refusal(name: str, number: int, cause: str) -> InputError:
    return InputError(f"{name}:{number}: not a line of `kcat -C -J`: {cause}")


def _record(entry: Any, arrived: Micros) -> Record:
    if not isinstance(entry, dict):
        raise ValueError("it is not a JSON object")
    topic = entry.get("topic")
    if not isinstance(topic, str) or not TOPIC_NAME.fullmatch(topic):
        raise ValueError("it has no 'topic'" if topic is None else "its 'topic' is not a topic's name")
    if "payload" not in entry:
        raise ValueError("it has no 'payload'")
    timestamp = None if entry.get("ts") is None else _whole(entry, "ts", -(2**63), 2**63)
    return Record(
        topic=topic,
        partition=_whole(entry, "partition", 0, 2**31),
        offset=_whole(entry, "offset", 0, 2**63 - 1),
        time=kafka_time(timestamp, arrived),
        key=_bytes(entry.get("key")),
        value=_bytes(entry["payload"]),
        headers=_headers(entry["headers"]) if entry.get("headers") else (),
        timestamp=timestamp,
    )


def _whole(entry: dict[str, Any], name: str, least: int, beyond: int) -> int:
    number = entry.get(name)
    if isinstance(number, str | Decimal) and (digits := _WHOLE.fullmatch(str(number))):
        number = int(digits[1])
    if type(number) is not int or not least <= number < beyond:
        raise ValueError(f"it has no {name!r}" if number is None else f"its {name!r} is not a whole number in range")
    return number


def _headers(written: Any) -> tuple[Header, ...]:
    flat = [part for pair in written.items() for part in pair] if isinstance(written, dict) else written
    if not isinstance(flat, list) or len(flat) % 2 or not all(isinstance(name, str) for name in flat[::2]):
        raise ValueError("its 'headers' are not a list of names and values by turns")
    return tuple((well_formed(name), _bytes(value)) for name, value in zip(flat[::2], flat[1::2], strict=True))


def _bytes(written: Any) -> bytes | None:
    if written is None:
        return None
    # `kcat -s avro` and `jq fromjson` leave JSON in place of its text.
    text = written if isinstance(written, str) else to_json(written)
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return _NO_ESCAPED_BYTE.sub(lambda lone: well_formed(lone[0]), text).encode("utf-8", "surrogateescape")


def _text(data: bytes | None) -> str | None:
    return None if data is None else data.decode("utf-8", "surrogateescape")
