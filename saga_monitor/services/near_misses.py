"""Tells a misspelt query parameter from an unrelated one.

A filter that is ignored in silence widens a list, and a script may then act on all of it. But a cache buster or a
tracking parameter must do no harm, so only what resembles a known name is refused.
"""

import re
from collections.abc import Collection, Iterable
from difflib import SequenceMatcher

from saga_monitor.services.errors import MisspeltError

# A shorter name, such as `q`, is one slip away from too many others.
_SHORTEST_WITH_TYPOS = 4
# From this length, a name is still unmistakable with two slips.
_SHORTEST_WITH_TWO_TYPOS = 7
# No known name is this long, and the limit bounds the work of comparing.
_LONGEST_COMPARED = 100
_WORD = re.compile(r"[A-Z]?[a-z0-9]+|[A-Z]+(?![a-z])")

_SYNONYMS = {
    "status": "state",
    "state": "status",
    "search": "q",
    "query": "q",
    "id": "q",
    "saga_id": "q",
    "after": "since",
    "started_after": "since",
    "started_from": "since",
    "before": "until",
    "started_before": "until",
    "older_than": "waiting",
    "order_by": "sort",
}


def refuse_near_misses(given: Iterable[str], known: Collection[str]) -> None:
    """Raise `MisspeltError` for the first of the given names that is not known but resembles one that is."""
    for name in given:
        if name not in known and (meant := meant_name(name, known)):
            raise MisspeltError(f"There is no parameter “{name[:_LONGEST_COMPARED]}”. Did you mean “{meant}”?")


def meant_name(name: str, known: Collection[str]) -> str | None:
    """Return the known name that this one is a near miss of, if there is one."""
    words = _words(name[:_LONGEST_COMPARED])
    spelling = "_".join(words)
    if _SYNONYMS.get(spelling) in known and spelling not in known:
        return _SYNONYMS[spelling]
    similar = [each for each in known if _resembles(words, _words(each))]
    return closest(spelling, similar)


def closest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that is most like this one, however little. It is None only if none is known."""
    compared = name[:_LONGEST_COMPARED].lower()
    return max(known, key=lambda each: SequenceMatcher(None, compared, each.lower()).ratio(), default=None)


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def _resembles(words: list[str], known_words: list[str]) -> bool:
    """Whether a name is the known one but for its case and separators, for a typo, or for a word before or after."""
    letters, known_letters = "".join(words), "".join(known_words)
    if len(known_letters) < _SHORTEST_WITH_TYPOS:
        return bool(letters) and letters == known_letters
    if known_words in (words[: len(known_words)], words[-len(known_words) :]):
        return True
    return _within_typos(letters, known_letters, 2 if len(known_letters) >= _SHORTEST_WITH_TWO_TYPOS else 1)


def _within_typos(one: str, other: str, typos: int) -> bool:
    """Whether so many letters added, dropped, replaced or swapped with the next can turn one text into the other."""
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    if not one or not other or not typos:
        return max(len(one), len(other)) <= typos
    rests = [(one[1:], other), (one, other[1:]), (one[1:], other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return any(_within_typos(*pair, typos - 1) for pair in rests)
