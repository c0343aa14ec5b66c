"""Formats plain text for people to read."""

import re

_INVISIBLE = re.compile("[\x00-\x1f\x7f\u202a-\u202e\u2066-\u2069]")


def visible(identifier: str) -> str:
    """Spell out the control characters of an id, so that two different ids never look alike."""
    return _INVISIBLE.sub(lambda match: match[0].encode("unicode_escape").decode(), identifier) or '""'


def counted(count: int, noun: str) -> str:
    """Join a count to a noun with a regular plural: `1 letter`, `1,200 letters`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
