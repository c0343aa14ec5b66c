"""Describes the headers in which each framework says where a dead letter came from, and why."""

from dataclasses import dataclass

from saga_monitor.domain.record import Header, Record

ACTION_HEADER = "saga-monitor-action"

_BINARY_NUMBER_SIZES = (4, 8)  # Java's int and long.
_MAX_DIGITS = 18  # Any number of this length fits a signed 64-bit column.


@dataclass(frozen=True)
class Framework:
    """The dead-letter headers of one framework. Each tuple of header names is tried in order."""

    topic: tuple[str, ...]
    partition: tuple[str, ...]
    offset: tuple[str, ...]
    error: tuple[str, ...]
    trace: tuple[str, ...]
    own_prefixes: tuple[str, ...]
    """The framework added the headers that start with these, so a retry leaves them out."""
    binary_numbers: bool = False
    origin_is_first: bool = False
    """Headers pile up over attempts. Whether the first, not the last, says where the record came from."""
    error_is_first: bool = False

    def text(self, record: Record, names: tuple[str, ...], *, first: bool) -> str | None:
        """Return the first or last value of the first of these headers that the record has, as text."""
        raw = _header_value(record, names, first)
        return None if raw is None else raw.decode("utf-8", "backslashreplace")

    def number(self, record: Record, names: tuple[str, ...]) -> int | None:
        """Return a partition or an offset, written as digits or as a Java int or long. It is None where invalid."""
        raw = _header_value(record, names, self.origin_is_first)
        if raw is None:
            return None
        if self.binary_numbers and len(raw) in _BINARY_NUMBER_SIZES and not raw.isdigit():
            number = int.from_bytes(raw, "big", signed=True)
            return number if number >= 0 else None
        return int(raw) if raw.isdigit() and len(raw) <= _MAX_DIGITS else None


def _header_value(record: Record, names: tuple[str, ...], first: bool) -> bytes | None:
    for name in names:
        if values := [value for header, value in record.headers if header == name and value]:
            return values[0 if first else -1]
    return None


def _spring(*suffixes: str) -> tuple[str, ...]:
    """Return each header's name under both of Spring's prefixes."""
    return tuple(prefix + suffix for suffix in suffixes for prefix in ("kafka_dlt-", "kafka_"))


FRAMEWORKS = {
    # Each of Spring's retry topics adds itself as an origin, so the first origin is the service's own topic.
    "spring": Framework(
        topic=_spring("original-topic")[::-1],
        partition=_spring("original-partition")[::-1],
        offset=_spring("original-offset")[::-1],
        error=_spring("exception-message", "exception-cause-fqcn", "exception-fqcn"),
        trace=_spring("exception-stacktrace"),
        own_prefixes=(
            "kafka_dlt-",
            "kafka_original-",
            "kafka_exception-",
            "kafka_key-exception-",
            "kafka_deliveryAttempt",
            "retry_topic-",
            "springDeserializerException",
        ),
        binary_numbers=True,
        origin_is_first=True,
    ),
    "connect": Framework(
        topic=("__connect.errors.topic",),
        partition=("__connect.errors.partition",),
        offset=("__connect.errors.offset",),
        error=("__connect.errors.exception.message", "__connect.errors.exception.class.name"),
        trace=("__connect.errors.exception.stacktrace",),
        own_prefixes=("__connect.errors.",),
    ),
    "streams": Framework(
        topic=("__streams.errors.topic",),
        partition=("__streams.errors.partition",),
        offset=("__streams.errors.offset",),
        error=("__streams.errors.message", "__streams.errors.exception"),
        trace=("__streams.errors.stacktrace",),
        own_prefixes=("__streams.errors.",),
    ),
    "cloud_stream": Framework(
        topic=("x-original-topic",),
        partition=("x-original-partition",),
        offset=("x-original-offset",),
        error=("x-exception-message", "x-exception-fqcn"),
        trace=("x-exception-stacktrace",),
        own_prefixes=("x-original-", "x-exception-"),
        binary_numbers=True,
    ),
    "smallrye": Framework(
        topic=("dead-letter-topic",),
        partition=("dead-letter-partition",),
        offset=("dead-letter-offset",),
        error=("dead-letter-reason", "dead-letter-exception-class-name"),
        trace=("dead-letter-cause",),
        own_prefixes=("dead-letter-", "delayed-retry-"),
        origin_is_first=True,
        error_is_first=True,
    ),
}

LETTER_FORMATS = ("inline", "wrapped", *FRAMEWORKS)


def service_headers(headers: tuple[Header, ...], letter_format: str) -> tuple[Header, ...]:
    """Return the headers without the framework's dead-letter and retry headers, or an earlier retry's mark."""
    prefixes = FRAMEWORKS[letter_format].own_prefixes if letter_format in FRAMEWORKS else ()
    return tuple(pair for pair in headers if pair[0] != ACTION_HEADER and not pair[0].startswith(prefixes))
