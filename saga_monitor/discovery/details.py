"""The smaller keys of a draft: names, timeouts, and the fields for `time`, `search`, `redact`, `error` and `result`."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from saga_monitor.discovery import words
from saga_monitor.discovery.plan import Plan, StepPlan
from saga_monitor.discovery.sightings import Sighting, is_prose, paths_of, share
from saga_monitor.discovery.traces import Log, Move
from saga_monitor.domain.times import DAY, HOUR, MINUTE, SECOND, Micros

_UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY}
_TIMEOUTS = ("30s", "1m", "2m", "5m", "10m", "15m", "30m", "1h", "2h", "6h", "12h", "1d", "2d", "7d", "30d", "365d")
_HEADROOM = 3
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")


def time_field(sagas: list[list[Sighting]]) -> str | None:
    """A field that agrees with Kafka's clock, and tells a saga's records apart at least as well."""
    sagas = sagas[:200]
    seen = [each for saga in sagas for each in saga]
    instants = sum(len({each.record.time for each in saga}) for saga in sagas)
    for path in paths_of(seen[:100]):
        stated = {each: each.stated_time(path) for each in seen}
        near = share(time is not None and abs(time - each.record.time) < MINUTE for each, time in stated.items())
        if near > 0.95 and sum(len({stated[each] for each in saga}) for saga in sagas) >= 0.95 * instants:
            return path
    return None


def waits_before(log: Log, moves: Iterable[Move]) -> list[Micros]:
    """How long sagas were silent before each of these moves."""
    wanted = set(moves)
    return sorted(
        max(0, seen.record.time - before.record.time)
        for trace in log.traces
        for (_, before), (move, seen) in pairwise(trace.moves.items())
        if move in wanted
    )


def timeout_for(waits: list[Micros]) -> str:
    """A round duration of at least three times the 99th percentile."""
    wanted = _HEADROOM * waits[len(waits) * 99 // 100]
    return next((text for text in _TIMEOUTS if int(text[:-1]) * _UNITS[text[-1]] >= wanted), _TIMEOUTS[-1])


def search_fields(log: Log, taken: Iterable[str]) -> list[str]:
    """Fields of the first record whose value is one saga's own, or nearly."""
    firsts = [next(iter(trace.moves.values())) for trace in log.traces]
    varying = {
        path
        for trace, first in zip(log.traces, firsts, strict=True)
        for each in trace.moves.values()
        for path, text in first.fields.items()
        if each.fields.get(path, text) != text
    }
    found = []
    for path in paths_of(firsts):
        texts = [text for each in firsts if (text := each.fields.get(path))]
        fits = len(set(texts)) > 0.6 * len(firsts) and not any(
            is_prose(text) or re.fullmatch(r"\d+\.\d+", text) for text in texts
        )
        named = "id" in words.words_of(path) or all(len(text) > 5 for text in texts)
        if fits and named and path[0] != "$" and path not in {*varying, *taken} and not firsts[0].holds_time(path):
            found.append(path)
    return found[:3]


def personal_fields(seen: list[Sighting], needed: Iterable[str]) -> list[str]:
    """`needed` are the fields that the definition reads, which must stay visible."""
    kept = [path + "." for path in needed]
    found: list[str] = []
    for path in paths_of(seen):
        name = path.rpartition(".")[2]
        mailed = any(_EMAIL.fullmatch((each.fields.get(path) or "")[:200]) for each in seen[:500])
        personal = mailed or (words.PERSONAL.fits(name) and words.words_of(name)[-1] != "id")
        covered = path.startswith(tuple(outer + "." for outer in found))
        if personal and not covered and not any(other.startswith(path + ".") for other in kept):
            found.append(path)
    return found


def result_field(move: Move, log: Log) -> str | None:
    """An id that the step's success brings into the saga. One that the first record has too is each record's own."""
    traces = log.having[move][:100]
    for path in move.sightings[0].value_paths if len(traces) > 1 else ():
        texts = [trace.moves[move].fields.get(path) for trace in traces]
        earlier = [[trace.moves[other] for other in trace.before(move)] for trace in traces]
        new = all(
            text and seen and path not in seen[0].fields and not any(text in each.fields.values() for each in seen)
            for text, seen in zip(texts, earlier, strict=True)
        )
        if (
            new
            and len(set(texts)) == len(texts)
            and words.words_of(path)[-1:] == ("id",)
            and "event" not in path.lower()
        ):
            return path
    return None


def step_names(plan: Plan, topic_prefix: str) -> dict[StepPlan, str]:
    """Each step is named after the label or topic that no other step has."""
    options = {
        step: [name for move in step.forward or step.moves("failed") for name in _names(move, topic_prefix)]
        for step in plan.steps
    }
    uses = Counter(name for names in options.values() for name in set(names))
    names: dict[StepPlan, str] = {}
    for step, choices in options.items():
        names[step] = unused(next((name for name in choices if uses[name] == 1), "step"), names.values())
    return names


def _names(move: Move, topic_prefix: str) -> list[str]:
    labels = [
        value for test in reversed(move.kinds[0].tests) for value in test.values if value not in ("true", "false")
    ]
    wordy = [label for label in labels if len(words.words_of(label)) > 1]
    return [name for text in (*wordy, move.topic.removeprefix(topic_prefix), *labels) if (name := _identifier(text))]


def saga_name(plan: Plan, ids: list[str], topic_prefix: str) -> str:
    """From the words that its endings share, or a field that names the saga, or else its first record."""
    first = plan.steps[0].forward[0]
    for path, text in first.sightings[0].fields.items():
        naming = words.words_of(path)[-2:] in (("saga", "type"), ("saga", "name"))
        if naming and text and all(each.fields.get(path) == text for each in first.sightings):
            return _identifier(text) or "saga"
    for name in (*(name for move in (*plan.completed, first) for name in _names(move, topic_prefix)), *ids):
        kept = [word for word in name.split("_") if not (words.PAST.fits(word) or words.ENDING.fits(word))]
        if subject := _identifier("_".join(kept)):
            return subject
    return "saga"


def _identifier(text: str) -> str:
    parts = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text).lower())
    return "_".join([part for part in parts if not words.FILLER.fits(part)][-4:])[:60]


def unused(name: str, taken: Iterable[str]) -> str:
    used = {*taken, "unknown"}
    return next(
        each for each in (name, *(f"{name}_{number}" for number in range(2, len(used) + 2))) if each not in used
    )
