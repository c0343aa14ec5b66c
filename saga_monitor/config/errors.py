"""The error for everything that a user can put right."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """A wrong file, flag or setting. The message names the place and the cause."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    known = list(choices)
    close = get_close_matches(word.lower(), known, n=1, cutoff=0.6)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {', '.join(known)}."
