"""The cause of a dead letter: its error text, less what differs from one letter to the next."""

import re

_LONGEST = 300
_NUMBER = re.compile(r"\d+")


def cause_of(error: str) -> str:
    return _NUMBER.sub("#", error[:_LONGEST])
