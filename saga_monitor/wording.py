"""Puts counts and names into English, for the sentences of every layer."""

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
