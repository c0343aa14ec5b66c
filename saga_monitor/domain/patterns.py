"""Searches a record's text with a definition's regular expression, under a time limit.

`re` cannot be interrupted, and a pattern with nested repeats can take years over one sentence.
"""

import re
from functools import lru_cache

import regex

from saga_monitor.domain.pattern_translation import translate
from saga_monitor.domain.record import UnreadableError

# These are seconds of processor time, so a busy machine does not use them up.
# Every search gets this much, which is a hundred times what a usual one takes, and enough to scan a long text.
_BASE_SECONDS = 0.0005
_SECONDS_PER_CHARACTER = 2e-7
# A search that needs more gets the pattern's reserve too. Each that runs out halves the reserve, so that a flood of
# such records costs little more than the base each. Each that ends in time gives a little back.
_RESERVE_SECONDS = 0.25
_RESERVE_SECONDS_PER_CHARACTER = 2e-6
_REFILL_SHARE = 0.0001
# Other threads may run during the search of a text this long. For a short one, the switch costs more than the search.
_LONG_TEXT = 100_000
_PATTERN_SHOWN = 80


class PatternTimeoutError(UnreadableError):
    """A search ran out of time, so it is not known whether the text fits."""


class LimitedPattern:
    """A pattern whose searches end in time. Threads share it with no lock, since a race only misjudges the reserve."""

    def __init__(self, pattern: re.Pattern[str]) -> None:
        self._written = pattern.pattern
        self._search = regex.compile(translate(pattern), regex.VERSION1).search
        self._share_left = 1.0
        """Of the reserve."""

    def is_in(self, text: str) -> bool:
        """Say whether the text holds a match, or raise `PatternTimeoutError`."""
        seconds = _BASE_SECONDS + _SECONDS_PER_CHARACTER * len(text)
        try:
            found = self._search(text, concurrent=len(text) > _LONG_TEXT, timeout=seconds)
        except TimeoutError:
            return self._search_again(text, seconds)
        if self._share_left < 1:
            self._share_left += _REFILL_SHARE
        return found is not None

    def _search_again(self, text: str, seconds: float) -> bool:
        """Search with the reserve. Even an empty one helps: the time of other threads may have ended the first try."""
        seconds += self._share_left * (_RESERVE_SECONDS + _RESERVE_SECONDS_PER_CHARACTER * len(text))
        try:
            return self._search(text, concurrent=len(text) > _LONG_TEXT, timeout=seconds) is not None
        except TimeoutError:
            self._share_left /= 2
            shown = self._written[:_PATTERN_SHOWN] + ("…" if len(self._written) > _PATTERN_SHOWN else "")
            raise PatternTimeoutError(
                f"the pattern {shown} ran out of time on it: rewrite that pattern without nested repeats"
            ) from None


@lru_cache(maxsize=1024)
def limited(pattern: re.Pattern[str]) -> LimitedPattern:
    """Return the one `LimitedPattern` of a pattern. Raises `OverflowError` or `RecursionError` for too large a one."""
    return LimitedPattern(pattern)
