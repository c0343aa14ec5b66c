"""Formats plain text for people to read."""

import re
from collections.abc import Sequence

from saga_monitor.wording import counted as counted  # The pages take all their wording from here.
from saga_monitor.wording import listed

_INVISIBLE = re.compile("[\x00-\x1f\x7f\u202a-\u202e\u2066-\u2069]")

# These keep a sentence to a line or two.
_MAX_LINE_LENGTH = 200
_MAX_LISTED_NAMES = 4
_MAX_ITEM_LENGTH = 48


def visible(identifier: str) -> str:
    """Spell out the control characters of an id, so that two different ids never look alike."""
    return _INVISIBLE.sub(lambda match: match[0].encode("unicode_escape").decode(), identifier) or '""'


def first_line(text: str) -> str:
    """Return the first line of an error or a reason, cut to fit a sentence."""
    return _cut(text.strip().partition("\n")[0], _MAX_LINE_LENGTH)


def join_names(names: Sequence[str]) -> str:
    """Join names as `a, b and c`, or as `a, b, c and 5 more`."""
    if len(names) > _MAX_LISTED_NAMES:
        shown = names[: _MAX_LISTED_NAMES - 1]
        names = [*shown, f"{len(names) - len(shown):,} more"]
    return listed(names)


def item_names(items: Sequence[str]) -> str:
    """Join the names of items, which are text from records, for a sentence."""
    shown = [_cut(visible(item), _MAX_ITEM_LENGTH) for item in items[:_MAX_LISTED_NAMES]]
    return join_names([*shown, *items[_MAX_LISTED_NAMES:]])


def named_items(items: Sequence[str]) -> str:
    """Such as `item a`, or `items a and b`."""
    return f"{'item' if len(items) == 1 else 'items'} {item_names(items)}"


def step_with_items(step: str, items: Sequence[str]) -> str:
    """Name a step with those of its items that are meant, if any: `reserve (items a and b)`."""
    return f"{step} ({named_items(items)})" if items else step


def _cut(text: str, length: int) -> str:
    return text[:length] + "…" if len(text) > length else text
