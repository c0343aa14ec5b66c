"""Defines the sentences of a plan, which the command and the page both show."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from saga_monitor.wording import counted, listed

_ESTIMATE_DIGITS = 3


class SentenceKind(StrEnum):
    """What a sentence is about. The values are in the JSON of `plan`."""

    # What differs.
    TYPE = "type"
    STEP_ADDED = "step_added"
    STEP_REMOVED = "step_removed"
    STEP_RENAMED = "step_renamed"
    STEP_CHANGED = "step_changed"
    TIMEOUT = "timeout"
    TOPICS = "topics"
    SETTING = "setting"
    # What that does to the stored sagas.
    WOULD_WAIT = "would_wait"
    WOULD_BE_STUCK = "would_be_stuck"
    NO_LONGER_STUCK = "no_longer_stuck"
    WOULD_END = "would_end"
    WOULD_REOPEN = "would_reopen"
    WOULD_CHANGE_STATE = "would_change_state"
    WOULD_GET_FINDING = "would_get_finding"
    WOULD_LOSE_FINDING = "would_lose_finding"
    WOULD_LOSE_RECORDS = "would_lose_records"
    WOULD_VANISH = "would_vanish"
    KEEPS_VERSION = "keeps_version"
    UNAFFECTED = "unaffected"
    RECORDS_ADDED = "records_added"
    NEW_SAGAS = "new_sagas"
    LEFT_OPEN = "left_open"
    LEFT_LETTERS = "left_letters"
    SENDS_CANCELLED = "sends_cancelled"
    # Warnings.
    LIKELY_RENAME = "likely_rename"
    MISSING_SINCE = "missing_since"
    NO_LONGER_HIDDEN = "no_longer_hidden"
    TOPIC_IN_USE = "topic_in_use"
    RECORDS_LOST = "records_lost"
    LETTERS_AFFECTED = "letters_affected"
    DISTANT_SINCE = "distant_since"
    LIKELY_TYPO = "likely_typo"
    # Notes.
    SAMPLED = "sampled"
    UNREAD_TOPICS = "unread_topics"
    DISCARDED_RECORDS = "discarded_records"
    NOT_COUNTED = "not_counted"
    REBUILD_HINT = "rebuild_hint"
    REBUILD_UNDER_WAY = "rebuild_under_way"


class Example(NamedTuple):
    """One of the sagas that a sentence counts."""

    id: str
    row_id: int | None = None
    """Its row in the store, or None for a saga that the change would create."""


@dataclass(frozen=True)
class Sentence:
    """One thing that a plan says. Its text may hold names from a definition, and is never markup."""

    kind: SentenceKind
    text: str
    count: int | None = None
    """How many sagas, records or sends it is about. It is an estimate where the text says "about"."""
    examples: tuple[Example, ...] = ()
    line: str = ""
    """A line of YAML that the text advises adding."""


def tallied(count: int, noun: str, *, estimated: bool) -> str:
    """Write a count that may be an estimate at the start of a sentence, such as `1 saga` or `About 2,500 sagas`."""
    return f"About {counted(rounded(count), noun)}" if estimated else counted(count, noun)


def rounded(estimate: int) -> int:
    """Leave an estimate no more digits than it deserves."""
    return round(estimate, _ESTIMATE_DIGITS - len(str(estimate)))


def named(noun: str, names: Iterable[str]) -> str:
    """Write `the topic a`, or `the topics a and b`."""
    ordered = sorted(names)
    return f"the {noun}{'s' if len(ordered) > 1 else ''} {listed(ordered)}"
