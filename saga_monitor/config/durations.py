"""Parses and writes durations as people write them: `30s`, `5 min`, `1h30m` or `PT5M`."""

import re
from decimal import Decimal

from saga_monitor.domain.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND, Micros

_UNITS = {
    name: size
    for size, names in (
        (MILLISECOND, "ms msec millis millisecond milliseconds"),
        (SECOND, "s sec secs second seconds"),
        (MINUTE, "m min mins minute minutes"),
        (HOUR, "h hr hrs hour hours"),
        (DAY, "d day days"),
        (7 * DAY, "w week weeks"),
    )
    for name in names.split()
}
_WRITTEN_UNITS = ("d", "h", "m", "s", "ms")
_NUMBER = r"\d{1,15}(?:\.\d{1,9})?"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]++)\s*")
_ISO = re.compile(rf"p((?:{_NUMBER}[wd])*)(?:t((?:{_NUMBER}[hms])+))?")
# A hundred years. Any instant plus this is still a valid date.
_MAX_DURATION = 36_500 * DAY
# No real duration is this long, and the limit bounds the patterns' work.
_TEXT_LIMIT = 100


def parse_duration(text: str) -> Micros:
    """Return the duration that a text states, or raise `ValueError` with the cause."""
    plain = text.strip().lower()
    if iso := _ISO.fullmatch(plain):
        plain = iso[1] + (iso[2] or "")
    has_only_parts = len(plain) < _TEXT_LIMIT and not _PART.sub("", plain)
    parts = _PART.findall(plain) if has_only_parts else []
    if not parts or any(unit not in _UNITS for _, unit in parts):
        raise ValueError(f"{text[:40]!r} is not a duration: write a number with ms, s, m, h or d, such as 30s or 5m")
    span = int(sum(Decimal(number) * _UNITS[unit] for number, unit in parts))
    if not 0 < span <= _MAX_DURATION:
        raise ValueError(f"{text!r} is out of range: a duration is more than zero and at most 100 years")
    return span


def duration_text(span: Micros) -> str:
    """Write a duration exactly, in the largest unit that divides it. `parse_duration` reads it back."""
    whole = (f"{span // _UNITS[unit]}{unit}" for unit in _WRITTEN_UNITS if span % _UNITS[unit] == 0)
    return next(whole, f"{Decimal(span) / MILLISECOND}ms")
