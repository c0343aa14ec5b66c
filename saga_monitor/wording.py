"""Writes counts, names and text from records for people to read. Every layer may use it."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Join a count to a noun with a regular plural: `1 letter`, `1,200 letters`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], conjunction: str = "and") -> str:
    """Join names as `a, b and c`."""
    names = list(names)
    if len(names) > 1:
        return f"{', '.join(names[:-1])} {conjunction} {names[-1]}"
    return "".join(names)


def printable(text: str) -> str:
    """Escape whatever a terminal would obey in text from a record."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
