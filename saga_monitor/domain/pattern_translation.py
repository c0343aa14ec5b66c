r"""Rewrites a Python regular expression for the `regex` library, so that it means there what it means to `re`.

That library can stop a match that takes too long, but it reads the same text differently: its `\w` takes in combining
marks, `a{e}` is a fuzzy match, `[[:alpha:]]` is a class, and it folds the Turkish i in another way. So the pattern is
parsed by `re`, and each part is spelled out. The result is in the library's version 1 syntax, and needs no flags.
"""

import re
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from typing import Any

# It has no type stubs.
_parser: Any = import_module("re._parser")

# The library writes out each repeat's required rounds when it compiles, at a few hundred bytes for each.
_MAX_ROUNDS = 100_000
# No character beyond this plane has a case.
_LAST_CASED = 0x1FFFF
_UNICODE_CLASSES = {"DIGIT": r"\p{Nd}", "SPACE": r"\s\x1c-\x1f", "WORD": r"\p{L}\p{N}_"}
_ASCII_CLASSES = {"DIGIT": "0-9", "SPACE": r"\t-\r\x20", "WORD": "a-zA-Z0-9_"}
_REPEAT_SUFFIXES = {"MAX_REPEAT": "", "MIN_REPEAT": "?", "POSSESSIVE_REPEAT": "+"}

Part = tuple[Any, Any]
"""An operator of `re`'s parser, and its argument."""


def translate(pattern: re.Pattern[str]) -> str:
    """Return the pattern in the library's syntax. Raises `OverflowError` where its repeats are too large for that."""
    parsed = _parser.parse(pattern.pattern, pattern.flags)
    return _sequence(parsed, parsed.state.flags, rounds=1)


def _sequence(parts: Iterable[Part], flags: int, rounds: int) -> str:
    """Translate parts that follow one another. `rounds` is how often the repeats around them require them."""
    return "".join(_part(operator.name, argument, flags, rounds) for operator, argument in parts)


def _part(operator: str, argument: Any, flags: int, rounds: int) -> str:
    def inner(parts: Iterable[Part] | None) -> str:
        return _sequence(parts or (), flags, rounds)

    match operator, argument:
        case "LITERAL", code:
            return _set([(_parser.LITERAL, code)], flags) if flags & re.IGNORECASE else _character(code)
        case "NOT_LITERAL", code:
            return _set([(_parser.NEGATE, None), (_parser.LITERAL, code)], flags)
        case "IN", members:
            return _set(members, flags)
        case "ANY", _:
            return "(?s:.)" if flags & re.DOTALL else "."
        case "AT", place:
            return _anchor(place.name, flags)
        case "BRANCH", (_, branches):
            return f"(?:{'|'.join(map(inner, branches))})"
        case "SUBPATTERN", (group, added, removed, parts):
            if added & re.UNICODE:
                removed |= re.ASCII
            return f"({'' if group else '?:'}{_sequence(parts, (flags | added) & ~removed, rounds)})"
        case "ATOMIC_GROUP", parts:
            return f"(?>{inner(parts)})"
        case "ASSERT" | "ASSERT_NOT", (direction, parts):
            return f"(?{'<' if direction < 0 else ''}{'=' if operator == 'ASSERT' else '!'}{inner(parts)})"
        case "GROUPREF", group:
            return rf"(?i-f:\g<{group}>)" if flags & re.IGNORECASE else rf"\g<{group}>"
        case "GROUPREF_EXISTS", (group, if_set, otherwise):
            return f"(?({group}){inner(if_set)}|{inner(otherwise)})"
        case "FAILURE", _:
            return "(?!)"
    return _repeat(_REPEAT_SUFFIXES[operator], *argument, flags=flags, rounds=rounds)


def _repeat(suffix: str, least: int, most: int, parts: Iterable[Part], *, flags: int, rounds: int) -> str:
    rounds *= max(least, 1)
    if rounds > _MAX_ROUNDS:
        raise OverflowError(f"its repeats require more than {_MAX_ROUNDS:,} rounds")
    return f"(?:{_sequence(parts, flags, rounds)}){{{least},{'' if most == _parser.MAXREPEAT else most}}}{suffix}"


def _anchor(place: str, flags: int) -> str:
    word = f"[{_class('CATEGORY_WORD', flags)}]"
    # Python changed its mind on this in 3.14.
    unless_empty = "" if re.search(r"\B", "") else r"(?!\A\Z)"
    return {
        "AT_BEGINNING": r"(?<![^\n])" if flags & re.MULTILINE else r"\A",
        "AT_END": r"(?![^\n])" if flags & re.MULTILINE else "$",
        "AT_BEGINNING_STRING": r"\A",
        "AT_END_STRING": r"\Z",
        "AT_BOUNDARY": f"(?:(?<={word})(?!{word})|(?<!{word})(?={word}))",
        "AT_NON_BOUNDARY": f"{unless_empty}(?:(?<={word})(?={word})|(?<!{word})(?!{word}))",
    }[place]


def _set(members: Iterable[Part], flags: int) -> str:
    """Translate a set of characters. Where case is ignored, the other cases are listed, as `re` finds them."""
    negation = listed = classes = ""
    for operator, argument in members:
        if operator is _parser.NEGATE:
            negation = "^"
        elif operator is _parser.CATEGORY:
            classes += _class(argument.name, flags)
        elif operator is _parser.RANGE:
            listed += "-".join(map(_character, argument))
        else:
            listed += _character(argument)
    if listed and flags & re.IGNORECASE:
        in_any_case = re.findall(f"[{listed}]", _cased_characters(), flags & (re.IGNORECASE | re.ASCII))
        others = re.sub(f"[{listed}]", "", "".join(in_any_case))
        listed += "".join(_character(ord(other)) for other in others)
    return f"[{negation}{listed}{classes}]"


def _class(category: str, flags: int) -> str:
    """Return the members of a set for a category such as `CATEGORY_NOT_WORD`."""
    members = (_ASCII_CLASSES if flags & re.ASCII else _UNICODE_CLASSES)[category.rpartition("_")[2]]
    return f"[^{members}]" if "_NOT_" in category else members


def _character(code: int) -> str:
    return rf"\U{code:08x}"


@cache
def _cased_characters() -> str:
    return "".join(each for each in map(chr, range(_LAST_CASED + 1)) if each.lower() != each or each.upper() != each)
