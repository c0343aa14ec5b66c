"""Instants and spans. Both are whole microseconds, counted from the Unix epoch for instants."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation

Micros = int

MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# Synchronised clocks still differ a little, and replacing such a timestamp would lose the records' order.
CLOCK_TOLERANCE = SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ONE = timedelta(microseconds=1)


def kafka_time(timestamp_ms: int | None, arrived: Micros) -> Micros:
    """A record's timestamp, or its arrival where that is missing or in the future."""
    if timestamp_ms is None or timestamp_ms <= 0:
        return arrived
    stamped = timestamp_ms * MILLISECOND
    return stamped if stamped <= arrived + CLOCK_TOLERANCE else arrived


def record_time(field_value: object, kafka: Micros) -> Micros:
    """The time that a record's `time` field states, or its Kafka time where that cannot be believed."""
    stated = parse_instant(field_value)
    return kafka if stated is None or stated <= 0 or stated > kafka + DAY else stated


def parse_instant(value: object) -> Micros | None:
    """Read ISO 8601 (UTC where it names no zone), or a Unix time in s, ms, µs or ns."""
    if isinstance(value, str):
        try:
            if value.endswith("Z") and value[10:11] == "T":
                return (datetime.fromisoformat(value) - _EPOCH) // _ONE
            if not value.replace(".", "", 1).isdigit():
                return from_datetime(datetime.fromisoformat(value.strip().upper().partition("[")[0]))
            value = Decimal(value)
        except (ValueError, OverflowError, InvalidOperation):
            return None
    if isinstance(value, bool) or not isinstance(value, int | Decimal | float):
        return None
    if (isinstance(value, Decimal) and not value.is_finite()) or not 0 <= value < 10**20:
        return None
    if value < 10**11:
        return int(value * SECOND)
    if value < 10**14:
        return int(value * MILLISECOND)
    return int(value) if value < 10**17 else int(value) // 1_000


def from_datetime(moment: datetime) -> Micros:
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _ONE


def to_datetime(instant: Micros) -> datetime:
    return _EPOCH + timedelta(microseconds=instant)


def iso(instant: Micros) -> str:
    precision = "microseconds" if instant % MILLISECOND else "milliseconds"
    return to_datetime(instant).isoformat(timespec=precision).replace("+00:00", "Z")


def describe_span(span: Micros) -> str:
    """A span as a person would say it, such as `14 min`."""
    for least, unit, name in ((2 * DAY, DAY, "d"), (2 * HOUR, HOUR, "h"), (2 * MINUTE, MINUTE, "min")):
        if span >= least:
            return f"{span // unit} {name}"
    if span >= 10 * SECOND:
        return f"{span // SECOND} s"
    return f"{span / SECOND:.2g} s" if span >= SECOND else f"{max(span, 0) // MILLISECOND} ms"
