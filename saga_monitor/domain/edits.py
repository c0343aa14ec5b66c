"""An admin's edit of a value in which some fields were hidden, and how it differs from the original."""

import difflib
from typing import Any

import msgspec

from saga_monitor.domain.record import UnreadableError
from saga_monitor.domain.redaction import HIDDEN
from saga_monitor.domain.values import embedded_json, parse_json, to_json

_MOST_LINES = 2000
_CONTEXT = 3


class HiddenValueError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            f"The edit holds {HIDDEN} where it cannot be told which hidden value that stands for. "
            "Leave a hidden field as it is, type its real value, or reveal the hidden fields first."
        )


def restore_hidden(edited: bytes, shown: bytes, original: bytes) -> bytes:
    """Put the original's values back where the edit left what was shown in their place."""
    if edited in (shown, original):
        return original
    if HIDDEN.encode() not in edited and b"\\u" not in edited:
        return edited
    try:
        value = parse_json(edited)
        if not _hides(value):
            return edited
        return to_json(_restore(value, parse_json(shown), parse_json(original))).encode("utf-8", "backslashreplace")
    except UnreadableError:
        if HIDDEN.encode() in edited:
            raise HiddenValueError from None
        return edited


def _restore(edited: Any, shown: Any, original: Any) -> Any:
    if not _hides(edited):
        return edited
    if to_json(edited) == to_json(shown):
        return original
    kinds = {type(edited), type(shown), type(original)}
    if kinds == {dict} and not any(HIDDEN in name for name in edited):
        return {name: _restore(item, shown.get(name), original.get(name)) for name, item in edited.items()}
    if kinds == {list}:
        return _restore_items(edited, shown, original)
    if kinds == {str} and None not in (inner := [embedded_json(text) for text in (edited, shown, original)]):
        return to_json(_restore(*inner))
    raise HiddenValueError


def _restore_items(edited: list[Any], shown: list[Any], original: list[Any]) -> list[Any]:
    """Items may have been moved, and one customer's card must not go to another."""
    before, after = [to_json(item) for item in shown], [to_json(item) for item in edited]
    if len(before) == len(after) and sum(old != new for old, new in zip(before, after, strict=True)) <= 1:
        return [_restore(*versions) for versions in zip(edited, shown, original, strict=True)]
    if any(HIDDEN in text and before.count(text) != 1 for text in after):
        raise HiddenValueError
    return [original[before.index(text)] if HIDDEN in text else item for item, text in zip(edited, after, strict=True)]


def _hides(value: Any) -> bool:
    return HIDDEN in to_json(value)


def readable(value: bytes | None) -> str:
    """JSON is indented, with every number as it was written."""
    try:
        return msgspec.json.format(value or b"", indent=2).decode()
    except (ValueError, RecursionError):
        return (value or b"").decode("utf-8", "backslashreplace")


def diff_lines(before: bytes | None, after: bytes | None) -> list[str]:
    """A unified diff. Each line begins with a space, `-`, `+` or `@`."""
    old, new = readable(before).split("\n"), readable(after).split("\n")
    if max(len(old), len(new)) > _MOST_LINES:
        # Comparing takes the square of the length, so what is equal at both ends goes first.
        start = max(_equal_lines(old, new) - _CONTEXT, 0)
        old, new = old[start:], new[start:]
        end = max(_equal_lines(old[::-1], new[::-1]) - _CONTEXT, 0)
        old, new = old[: len(old) - end], new[: len(new) - end]
    lines = list(difflib.unified_diff(old[:_MOST_LINES], new[:_MOST_LINES], lineterm="", n=_CONTEXT))[2:]
    return [*lines, "@@ the rest is too long to compare @@"] if max(len(old), len(new)) > _MOST_LINES else lines


def _equal_lines(old: list[str], new: list[str]) -> int:
    pairs = enumerate(zip(old, new, strict=False))
    return next((index for index, (one, other) in pairs if one != other), min(len(old), len(new)))
