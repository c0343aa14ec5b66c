"""Finds sagas that are split in two because their services write the id in different forms."""

import re
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations

from saga_monitor.discovery.histories import Examples, History, opens_saga
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.yaml_text import flow
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import KEY
from saga_monitor.domain.keys import AVRO
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import HOUR, MINUTE
from saga_monitor.wording import counted

# More ids than this with one core share something common, such as a year, and are not one id.
_MAX_FORMS = 8
# The second half of a saga follows the first within its timeout, or this long if the timeout is short.
_MAX_PAUSE = HOUR
# The clocks of two services can put the second half before the first.
_CLOCK_SKEW = MINUTE

_PUNCTUATION = re.compile(r"[\W_]+")
_WRAPPING = "{}()[]<>\"'"
_WORDS_BEFORE = re.compile(r"(?:[^\W\d_]+[\W_]+)+|[^\W\d_]+(?=\d+$)")
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(?:\.0+)?")
_NUMBER_KEY_FORMATS = {4: "int", 8: "long"}
_UUID_BYTES = 16


class Difference(StrEnum):
    """How two forms of one id differ, in the words of a remark."""

    SPACES = "in spaces around it"
    CASE = "in letter case"
    WRAPPING = "in braces or quotes around it"
    PADDING = "in leading zeros"
    PUNCTUATION = "in dashes or other punctuation"
    PREFIX = "in a prefix"
    BINARY = "in that one is a binary key"


@dataclass(frozen=True)
class _Split:
    """Two histories that are one saga's."""

    head: History
    tail: History


def split_sagas(catalog: Catalog, histories: Sequence[History]) -> Iterator[Remark]:
    """Report the ids that differ only in form, where one has the records that the other lacks."""
    by_core: dict[str, list[History]] = defaultdict(list)
    for history in histories:
        for core in _cores(_readable_id(history)):
            by_core[core].append(history)
    splits: dict[History, _Split] = {}
    for similar in by_core.values():
        for pair in combinations(similar, 2) if len(similar) <= _MAX_FORMS else ():
            head, tail = sorted(
                pair, key=lambda history: (not any(map(opens_saga, history.events)), history.first_time)
            )
            if _are_halves(head, tail):
                splits.setdefault(tail, _Split(head, tail))
    by_difference: dict[Difference, list[_Split]] = defaultdict(list)
    for split in splits.values():
        by_difference[_difference(split)].append(split)
    for difference, alike in by_difference.items():
        yield _remark(catalog, difference, alike)


def framed_keys(definition: Definition, unreadable: Sequence[Record]) -> Iterator[Remark]:
    """Report the records that are in no saga because their id is a key in Schema Registry's framing."""
    key_fields = {
        match.topic: part
        for _, _, match in definition.matches()
        for field in match.id or definition.id
        for part in field.parts
        if part.in_key and part.key_format != AVRO
    }
    framed = [
        record for record in unreadable if record.topic in key_fields and key_fields[record.topic].key_problem(record)
    ]
    if framed:
        first = framed[0]
        observation = (
            f"Keys in Schema Registry's framing keep {counted(len(framed), 'record')} out of their sagas. "
            f"For example, on {first.topic} at partition {first.partition}, offset {first.offset}."
        )
        yield Remark(definition.name, observation, "Add `key_format: avro`, which reads text keys too.", "key_format")


def _binary_key(history: History) -> bytes | None:
    """Return the saga's key, if its id is that key and the key is not text."""
    event = history.events[0]
    key = event.record.key
    if key is None or key.decode("utf-8", "backslashreplace") != history.saga_id:
        return None
    return None if key.decode("utf-8", "surrogateescape").strip().isprintable() and key.strip() else key


def _readable_id(history: History) -> str:
    """Return the saga's id, with a binary key decoded as a number, a UUID, or a string after Avro's length."""
    key = _binary_key(history)
    if key is None:
        return history.saga_id
    if len(key) > 1 and key[0] == 2 * (len(key) - 1) and key[1:].decode("utf-8", "surrogateescape").isprintable():
        return key[1:].decode()
    if len(key) in _NUMBER_KEY_FORMATS:
        return str(int.from_bytes(key, signed=True))
    return str(uuid.UUID(bytes=key)) if len(key) == _UUID_BYTES else history.saga_id


def _cores(saga_id: str) -> list[str]:
    """Reduce an id to what all its forms share: once as a whole, and once without the words before it."""
    text = saga_id.strip().strip(_WRAPPING)
    prefix = _WORDS_BEFORE.match(text)
    forms = [text, text[prefix.end() :]] if prefix else [text]
    return list(dict.fromkeys(filter(None, map(_core, forms))))


def _core(text: str) -> str:
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else _PUNCTUATION.sub("", text).casefold()


def _are_halves(head: History, tail: History) -> bool:
    """Tell whether two histories fit together. Two whole sagas with similar ids, such as EU-7 and US-7, do not."""
    if head.saga_id == tail.saga_id:
        return False
    longest_pause = max(_MAX_PAUSE, *(step.timeout for step in head.definition.steps.values()))
    follows = head.first_time - _CLOCK_SKEW <= tail.first_time <= head.last_time + longest_pause
    has_beginning = any(map(opens_saga, head.events))
    return follows and has_beginning and _named_signals(head).isdisjoint(_named_signals(tail))


def _named_signals(history: History) -> set[str]:
    routes = (route for event in history.events for route in event.routes)
    return {route.slot for route in routes if not route.nameless and route.signal != "also"}


def _difference(split: _Split) -> Difference:
    if _binary_key(split.head) or _binary_key(split.tail):
        return Difference.BINARY
    ids = [split.head.saga_id, split.tail.saga_id]
    if _core(ids[0].strip().strip(_WRAPPING)) != _core(ids[1].strip().strip(_WRAPPING)):
        return Difference.PREFIX
    for difference, tidy in (
        (Difference.SPACES, str.strip),
        (Difference.CASE, str.casefold),
        (Difference.WRAPPING, lambda text: text.strip(_WRAPPING)),
        (Difference.PADDING, lambda text: text.lstrip("0")),
    ):
        ids = [tidy(text) for text in ids]
        if ids[0] == ids[1]:
            return difference
    return Difference.PUNCTUATION


def _remark(catalog: Catalog, difference: Difference, splits: list[_Split]) -> Remark:
    head, tail = splits[0].head, splits[0].tail
    examples = Examples.of(catalog, head, tail)
    sagas = len({split.head for split in splits})
    observation = (
        f"{counted(sagas, 'saga')} {'is' if sagas == 1 else 'are'} split by ids that differ only {difference}, so "
        f"one part looks stuck. For example, {examples.value(head.saga_id)} on {head.events[0].record.topic} and "
        f"{examples.value(tail.saga_id)} on {tail.events[0].record.topic}."
    )
    advice, event = _mend(head, tail, examples)
    if event is None:
        return Remark(head.definition.name, observation, advice, "key_format")
    route = next(iter(event.routes), None)
    step = route.steps[0] if route and route.steps else ""
    return Remark(head.definition.name, observation, advice, route.signal if route else "id", step)


def _mend(head: History, tail: History, examples: Examples) -> tuple[str, Event | None]:
    """Say how to join two halves, and return the event whose match must change, if it is a match that must."""
    key = _binary_key(head) or _binary_key(tail)
    if key and len(key) in _NUMBER_KEY_FORMATS:
        return f"Add `key_format: {_NUMBER_KEY_FORMATS[len(key)]}`.", None
    for history, other, mending_key in ((tail, head, "id"), (head, tail, "alias")):
        for event in history.events:
            for path, text in history.flat(event).fields.items():
                if text == other.saga_id and not examples.hides(path) and not (path == KEY and key):
                    topic = event.record.topic
                    entry = f"{mending_key}: {flow(examples.masked(path))}"
                    return f"Its records on {topic} hold both forms: add `{entry}` to that topic's matches.", event
    advice = (
        "No record holds both forms. Have the services write one form, or have one record carry the other form too, "
        "and name that field in its match's `id` or `alias`."
    )
    return advice, tail.events[0]
