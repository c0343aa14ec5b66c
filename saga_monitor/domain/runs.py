"""Parts the records of one id into runs, for a saga type with `reused_ids`.

A run is a span of Kafka time, from its opening up to the next run's. So at equal times the opening comes first. Whether
an opening begins a run depends only on the records of the run before it, and never on what an operator did. A store can
therefore part any stretch of runs again by itself.

The exception is a run that the monitor has resumed, by a send after the next run began. It takes the records that it
waits for and the run of their time does not. A stretch that meets the id's `ResumedSpan` must cover all of that.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from saga_monitor.domain.awaited_signals import Meaning, has_answer, is_awaited, is_possible, meanings_of
from saga_monitor.domain.definition import Definition, Step
from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.items import item_slot, items_of
from saga_monitor.domain.record import Header, Record, RecordPosition
from saga_monitor.domain.routes import causal_rank
from saga_monitor.domain.same_record import is_same_record
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.summary import Summary, is_echo
from saga_monitor.domain.times import Micros, kafka_time
from saga_monitor.domain.values import fingerprint
from saga_monitor.domain.verdict import Verdict, judge

BEGINNING: Micros = 0
"""The start of an id's first run, which also takes whatever came before its opening."""
RUN_HEADER = "saga-monitor-run"
"""Marks a record that the monitor sends for an earlier run. It has a time within that run, and a hash of the id."""
STILL_WAITING: Micros = 2**63 - 1
"""The end of a resumed run's wait while that lasts. It is the latest time that a store can hold."""

# A resumed run stops waiting when so many more runs have begun with no record for it. By then a stray record is more
# likely a later run's repeat, and a store must read all those runs again for each new record.
_RUNS_WAITED = 10
# Enough to tell that a service has copied the header to a record of another saga.
_KEY_HASH_LENGTH = 8
# A time in microseconds has fewer digits than this.
_MAX_TIME_DIGITS = 19
_known_from = attrgetter("known_from")


class Run(NamedTuple):
    """The events of one run, with the Kafka time at which it starts."""

    start: Micros
    events: list[Event]
    resumed_until: Micros = BEGINNING
    """If the monitor has resumed it, the Kafka time up to which it could take records from later runs."""


class ResumedSpan(NamedTuple):
    """The times between which an id's runs cannot be parted one by one, because some of them were resumed."""

    start: Micros
    """A time within the earliest such run."""
    end: Micros


class _TimedEvent(NamedTuple):
    """An event with the two times that place it."""

    known_from: Micros
    """It has no bearing on an opening up to this time."""
    belongs_at: Micros
    """It is part of the run of this time."""
    event: Event
    original: Record | None = None
    """For a dead letter, its original where that is among the events."""


def split_runs(
    definition: Definition,
    events: Iterable[Event],
    start: Micros = BEGINNING,
    settled: Mapping[Micros, Summary] | None = None,
    ended: Mapping[Micros, Micros] | None = None,
) -> list[Run]:
    """Part an id's events, given in any order and with any repeats, into runs. The first one starts at `start`.

    `settled` are the starts of runs that certainly exist, each with the summary of its records that are not among
    `events`. Those summaries are not changed. `ended` says, by their starts, when those of them ended that keep an
    earlier version of the definition.
    """
    settled = settled or {}
    ended = ended or {}
    coming = sorted((time for time in settled if time > start), reverse=True)
    runs = [_RunSoFar(definition, start, settled.get(start), ended.get(start))]
    resumed = _ResumedRuns(definition, runs)
    for time, group in groupby(sorted(_timed(list(events)), key=_known_from), _known_from):
        timed = list(group)
        while coming and coming[-1] <= time:
            begins = coming.pop()
            runs.append(_RunSoFar(definition, begins, settled[begins], ended.get(begins)))
        latest = runs[-1]
        if time > latest.start and latest.is_followed_by([each.event for each in timed], time):
            latest = _RunSoFar(definition, time)
            runs.append(latest)
        if resumed.waiting or any(each.belongs_at < time or each.event.original for each in timed):
            resumed.give_out(timed, time)
        else:
            for each in timed:
                latest.take(each.event)
    return [Run(run.start, run.events, run.resumed_until) for run in runs] + [Run(time, []) for time in coming[::-1]]


def resumed_span(events: Iterable[Event], runs: Iterable[Run] = ()) -> ResumedSpan | None:
    """Return the span that covers the events which are marked for an earlier time, and these runs' waits after them."""
    marked = [event for event in events if _may_resume(event)]
    if not marked:
        return None
    ends = [event.record.time for event in marked] + [run.resumed_until for run in runs]
    return ResumedSpan(min(map(run_time, marked)), max(ends))


def run_at(runs: Sequence[Run], time: Micros) -> Run:
    """Return the run whose span has this time."""
    return runs[_index_at(runs, time)]


def run_time(event: Event, original: Record | None = None) -> Micros:
    """Return the time that decides an event's run. For a dead letter it is that of its `original`, if that is known."""
    marked = _marked_time(event.record, event.key)
    if marked is not None:
        return marked
    if original:
        marked = _marked_time(original, event.key)
        return original.time if marked is None else marked
    if event.original:
        return kafka_time(event.original.timestamp, event.record.time)
    return event.record.time


def may_open(event: Event) -> bool:
    """Say whether a run can begin with this event.

    That goes for a first step's signal and, since it comes before that, for a plain list of a first step's items.
    """
    is_opening = any(route.opens_saga for route in event.routes) or _lists_first_items(event)
    return is_opening and not is_echo(event) and _marked_time(event.record, event.key) is None


def run_header(key: SagaKey, time: Micros) -> Header:
    """Return the header that puts a record, and any answer that keeps its headers, into the run of this time."""
    return RUN_HEADER, b"%d/%b" % (time, _key_hash(key))


def with_run(saga: dict[str, Any], run: int | None) -> dict[str, Any]:
    """Add its run's number to a saga object, unless its type has no runs."""
    if run is not None:
        saga["run"] = run
    return saga


class _RunSoFar:
    """Knows the records of one run up to some time."""

    def __init__(
        self, definition: Definition, start: Micros, known: Summary | None = None, ended_at: Micros | None = None
    ) -> None:
        self.start = start
        self.events: list[Event] = []
        self.resumed_until = BEGINNING
        self._ended_at = ended_at
        self._definition = definition
        self._summary = Summary()
        self._last_signal = BEGINNING
        if known:
            self._summary.merge(known)
            times = [seen.last_kafka for seen in known.signals.values()]
            times += [reply.kafka_time for replies in known.replies.values() for reply in replies]
            self._last_signal = max(times, default=BEGINNING)

    def take(self, event: Event) -> None:
        self.events.append(event)
        self._summary.take(event)
        is_signal = any(route.signal != "also" for route in event.routes)
        if is_signal or any(items_of([lists.field], event) for route in event.routes if (lists := route.match.lists)):
            self._last_signal = max(self._last_signal, event.record.time)

    def verdict(self, time: Micros) -> Verdict | None:
        return judge(self._definition, self._summary, time)

    def keeps(self, meanings: Sequence[Meaning], time: Micros, *, is_answer: bool) -> bool:
        """Say whether a record of its time could be its own. It must be waiting for one that answers another run."""
        if self._ended_at is not None:
            return time <= self._ended_at
        verdict = self.verdict(time)
        if verdict is None:
            return True
        if is_answer:
            return any(is_awaited(self._definition, verdict, meaning) for meaning in meanings)
        return any(is_possible(self._definition, verdict, meaning, time - self._last_signal) for meaning in meanings)

    def is_followed_by(self, events: Sequence[Event], time: Micros) -> bool:
        """Say whether one of these events, which all have this time, begins the next run."""
        silence = time - self._last_signal
        if silence <= 0:
            return False
        if not any(may_open(event) and not self._brings_next_item(event, silence) for event in events):
            return False
        if self._ended_at is not None:
            return time > self._ended_at
        verdict = self.verdict(time)
        if verdict is None:
            return False
        return verdict.state not in OPEN_STATES or silence > verdict.shape.timeout

    def _brings_next_item(self, event: Event, silence: Micros) -> bool:
        """Say whether an opening is for new items, and in time. A run can look ended between two of its items."""
        steps = [self._definition.steps[route.steps[0]] for route in event.routes if route.opens_saga]
        return bool(steps) and all(silence <= step.timeout and self._has_new_items(step, event) for step in steps)

    def _has_new_items(self, step: Step, event: Event) -> bool:
        items = items_of(step.each, event)
        slots = self._definition.opening_slots.intersection(step.slots.values())
        seen = self._summary.signals
        return bool(items) and not any(item_slot(slot, item) in seen for slot in slots for item in items)


class _Wait:
    """Knows what a resumed run is waiting for."""

    def __init__(self, definition: Definition, run: _RunSoFar) -> None:
        self.run = run
        self.runs_begun = 0
        """How many runs there were at its latest record."""
        self._definition = definition
        self._unanswered: Counter[Meaning] = Counter()
        """Its commands since it was resumed, each as often as an answer is due."""
        self._verdict: Verdict | None = None

    def note(self, event: Event) -> None:
        """Count a record that the run has just taken."""
        meanings = list(meanings_of(event))
        self._unanswered -= Counter(self.answered_by(meanings))
        self._unanswered.update(each for each in meanings if each.is_command and has_answer(self._definition, each))
        self._verdict = self.run.verdict(event.record.time)

    def answered_by(self, meanings: Sequence[Meaning]) -> list[Meaning]:
        return [command for command in self._unanswered if any(meaning.answers(command) for meaning in meanings)]

    def goes_on_with(self, meanings: Sequence[Meaning]) -> bool:
        verdict = self._verdict
        return verdict is not None and any(is_awaited(self._definition, verdict, meaning) for meaning in meanings)

    def is_over(self) -> bool:
        return not self._unanswered and (self._verdict is None or self._verdict.state not in OPEN_STATES)


class _ResumedRuns:
    """Gives out the events that may belong to another run than the latest. `runs` is the list of runs so far."""

    def __init__(self, definition: Definition, runs: Sequence[_RunSoFar]) -> None:
        self._definition = definition
        self._runs = runs
        self.waiting: dict[_RunSoFar, _Wait] = {}
        """In the order in which they were resumed."""
        self._owners: dict[Record, _RunSoFar] = {}
        """The run of each record that was given out here, for its repeats and its dead letters."""
        self._taken_at: dict[tuple[str | None, Micros], _RunSoFar] = {}
        """The resumed run that took a record of this topic and time, for the letters that tell no more than that."""

    def give_out(self, timed: Sequence[_TimedEvent], time: Micros) -> None:
        """Give each of the events of one time to its run, the causes before their effects."""
        for wait in list(self.waiting.values()):
            if len(self._runs) >= wait.runs_begun + _RUNS_WAITED:
                self._end(wait, time)
        for each in sorted(timed, key=self._causal_order):
            event = each.event
            if event.original:
                self._run_of_letter(each, event.original.topic).take(event)
            elif event.record in self._owners:
                self._owners[event.record].take(event)
            else:
                self._give(event, each.belongs_at)

    def _give(self, event: Event, belongs_at: Micros) -> None:
        record = event.record
        run = self._taker_of(event)
        if run:
            self._taken_at[record.topic, record.time] = run
        else:
            run = self._run_at(belongs_at)
        self._owners[record] = run
        run.take(event)
        if run is not self._runs[-1]:
            wait = self.waiting.setdefault(run, _Wait(self._definition, run))
            wait.note(event)
            wait.runs_begun, run.resumed_until = len(self._runs), STILL_WAITING
            if wait.is_over():
                self._end(wait, record.time)

    def _taker_of(self, event: Event) -> _RunSoFar | None:
        """Return the resumed run that takes a record from the run of its time, if any does."""
        is_placed = is_echo(event) or _marked_time(event.record, event.key) is not None
        if not self.waiting or is_placed or may_open(event):
            return None
        meanings = list(meanings_of(event))
        answered = [run for run, wait in self.waiting.items() if wait.answered_by(meanings)]
        takers = answered or [run for run, wait in self.waiting.items() if wait.goes_on_with(meanings)]
        if not takers or self._runs[-1].keeps(meanings, event.record.time, is_answer=bool(answered)):
            return None
        return takers[0]

    def _run_of_letter(self, letter: _TimedEvent, topic: str | None) -> _RunSoFar:
        if _marked_time(letter.event.record, letter.event.key) is not None:
            return self._run_at(letter.belongs_at)
        run = self._owners.get(letter.original) if letter.original else self._taken_at.get((topic, letter.belongs_at))
        return run or self._run_at(letter.belongs_at)

    def _run_at(self, time: Micros) -> _RunSoFar:
        return self._runs[_index_at(self._runs, time)]

    def _end(self, wait: _Wait, time: Micros) -> None:
        wait.run.resumed_until = time
        del self.waiting[wait.run]

    def _causal_order(self, timed: _TimedEvent) -> tuple[bool, bool, int, RecordPosition]:
        event = timed.event
        rank = max((causal_rank(self._definition, route) for route in event.routes), default=0)
        return event.original is not None, not _may_resume(event), rank, event.record.position


def _index_at(runs: Sequence[Run | _RunSoFar], time: Micros) -> int:
    return max(bisect_right(runs, time, key=attrgetter("start")) - 1, 0)


def _may_resume(event: Event) -> bool:
    """Say whether a record is marked for an earlier time: the monitor sent it, or a service copied its headers."""
    return event.original is None and run_time(event) < event.record.time


def _timed(events: Sequence[Event]) -> Iterator[_TimedEvent]:
    """Give each event its times. A dead letter goes by its original, where that is among the events."""
    positions = {event.original.position for event in events if event.original}
    at_position: dict[RecordPosition | None, list[Event]] = defaultdict(list)
    for event in events if positions else ():
        if event.routes and not event.original and event.record.position in positions:
            at_position[event.record.position].append(event)
    for event in events:
        stored = None
        if original := event.original:
            there = at_position[original.position]
            same = [each.record for each in there if _is_original_of(event, each.whole())]
            stored = max(same, key=attrgetter("time"), default=None)
        time = run_time(event, stored)
        yield _TimedEvent(max(time, event.record.time), time, event, stored)


def _is_original_of(letter: Event, event: Event) -> bool:
    return is_same_record(letter.whole_original(), event.record, event.value)


def _lists_first_items(event: Event) -> bool:
    definition = event.definition
    if not definition.item_steps or any(route.signal != "also" for route in event.routes):
        return False
    steps = [definition.steps[route.match.lists.step] for route in event.routes if route.match.lists]
    return any(not definition.opening_slots.isdisjoint(step.slots.values()) for step in steps)


def _marked_time(record: Record, key: SagaKey) -> Micros | None:
    """Return the time in a record's `RUN_HEADER`, if that was written for this saga."""
    mark = record.header(RUN_HEADER)
    if mark is None:
        return None
    digits, _, key_hash = mark.partition(b"/")
    if key_hash != _key_hash(key) or not digits.isdigit() or len(digits) >= _MAX_TIME_DIGITS:
        return None
    return min(int(digits), record.time)


def _key_hash(key: SagaKey) -> bytes:
    return fingerprint(*key)[:_KEY_HASH_LENGTH].encode()
