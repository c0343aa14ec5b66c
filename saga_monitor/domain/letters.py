"""Works out a saga's dead letters: which step each one blocks, and whether that step has answered."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from saga_monitor.domain.arrivals import SinceSend
from saga_monitor.domain.definition import Definition, Signal
from saga_monitor.domain.event import Event, Original
from saga_monitor.domain.item_signals import OwnSignals, signals_of_items, with_other_items_done
from saga_monitor.domain.items import Items, items_answered_by, items_of
from saga_monitor.domain.originals import value_digest
from saga_monitor.domain.record import RecordPosition
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.same_record import is_part_of, is_same_record
from saga_monitor.domain.shape import shape_of
from saga_monitor.domain.states import Answer, LetterStatus
from saga_monitor.domain.summary import BlockedStep, Signals, SignalTimes, Summary, is_echo
from saga_monitor.domain.times import Micros
from saga_monitor.domain.undated_letters import step_blocked_by_event
from saga_monitor.domain.values import fingerprint

WAITING_STATUSES = (LetterStatus.OPEN, LetterStatus.RETRYING, LetterStatus.UNCONFIRMED, LetterStatus.POISONED)
CLOSED_STATUSES = (LetterStatus.RECOVERED, LetterStatus.RESOLVED)
STATUSES = WAITING_STATUSES + CLOSED_STATUSES


class FoldedLetter(Struct, frozen=True):
    """One dead letter with all its attempts, as the fold finds it in a saga's records."""

    key: str
    hold: BlockedStep
    attempts: list[Event]
    """Oldest first."""
    original: Original
    """As the last attempt carried it."""
    stored: Event | None
    """The saga's own record of the original, where it has one."""
    altered: bool = False
    """It has no such record, and its own copy is visibly not what the service got."""
    unlocated: list[Event] = []
    """The attempts that name a position at which the saga does not have their original."""

    @property
    def blocked_step(self) -> BlockedStep:
        """The step that this letter blocks. The field has its released name, `hold`."""
        return self.hold

    @property
    def topic(self) -> str | None:
        """The original's topic, as the letter names it or else as the saga's own record of it shows."""
        if self.original.topic:
            return self.original.topic
        return self.stored.record.topic if self.stored else None


class _Attempt(NamedTuple):
    """One dead-letter record of a saga."""

    event: Event
    original: Original
    located: Event | None
    """The saga's record at the position that it names, if that is plausibly its original."""
    digest: str
    """Of that record's value, or else of its own copy."""

    @classmethod
    def of(cls, event: Event, original: Original, at_position: Sequence[Event]) -> "_Attempt":
        """Look for a letter's original among the saga's records at the position that it names."""
        for candidate in at_position:
            whole = candidate.whole()
            if is_same_record(event.whole_original(), whole.record, whole.value):
                return cls(event, original, candidate, value_digest(whole.record, whole.value))
        return cls(event, original, None, original.digest)

    @property
    def failed_at(self) -> Micros:
        """Its time, or its original's if that is later: different hosts stamp the two, and the original came first."""
        return max(self.event.record.time, self.located.record.time) if self.located else self.event.record.time

    def key(self, saga_id: str) -> str:
        return letter_key(saga_id, replace(self.original, digest=self.digest))


def letter_key(saga_id: str, original: Original) -> str:
    """Return the key that all attempts with this original share."""
    return fingerprint(saga_id, original.topic, original.digest)


def orphan_key(original: Original) -> str:
    """Return the key of a letter that has no saga. The record's key then tells two equal values apart."""
    return fingerprint(None, original.topic or original.source.topic, original.digest, original.record.key)


def letters_of(definition: Definition, saga_id: str, events: Sequence[Event], before: Summary) -> list[FoldedLetter]:
    """Group a saga's dead-letter records into letters, and find the step that each letter blocks.

    `events` is the saga's history in order of Kafka time, each record once. `before` is the summary of what came
    before them. It is changed: a letter's step depends on where the saga stood at the letter's first attempt.
    """
    attempts_by_key = _group_attempts(saga_id, events)
    if not attempts_by_key:
        return []
    not_located = [attempts for attempts in attempts_by_key.values() if not any(each.located for each in attempts)]
    events_by_digest = _possible_originals(events, {attempts[-1].original.topic for attempts in not_located})
    inherited = dict(before.signals)

    originals = {key: _own_original(attempts, events_by_digest) for key, attempts in attempts_by_key.items()}
    first_failures = {key: _first_failure(attempts, originals[key]) for key, attempts in attempts_by_key.items()}

    letters = []
    absorbed = 0
    for key in sorted(attempts_by_key, key=first_failures.__getitem__):
        attempts, stored = attempts_by_key[key], originals[key]
        first_event, original = attempts[0].event, attempts[-1].original
        first_attempt, last_attempt = first_event.record.time, attempts[-1].event.record.time
        while absorbed < len(events) and events[absorbed].record.time <= first_failures[key]:
            before.take(events[absorbed])
            absorbed += 1
        failed_at = max(attempt.failed_at for attempt in attempts)
        event = stored or Event(definition, saga_id, original.record, original.value, first_event.time, original.routes)
        signal, step, awaits_compensation = _find_blocked_step(definition, event, before)
        undated = original.undated or _has_time_of_original(attempts[0], stored)
        if undated and signal not in ("", "started", "compensating"):
            step, awaits_compensation = step_blocked_by_event(definition, event, first_attempt, events, inherited)
        unlocated = [attempt.event for attempt in attempts if attempt.original.position and not attempt.located]
        blocked = BlockedStep(
            attempts=len(attempts),
            first_attempt=first_attempt,
            last_attempt=last_attempt,
            signal=signal,
            step=step,
            undoing=awaits_compensation,
            awaits_original=stored is None or bool(unlocated),
            claimed=stored is not None or not original.contested,
            undated=undated,
            items=blocked_items(definition, event, signal, step, undoing=awaits_compensation),
            original_at=failed_at if failed_at > last_attempt else 0,
        )
        altered = stored is None and (original.altered or _lacks_fields(attempts[-1], events))
        attempt_events = [attempt.event for attempt in attempts]
        letters.append(FoldedLetter(key, blocked, attempt_events, original, stored, altered, unlocated))
    return letters


def _group_attempts(saga_id: str, events: Sequence[Event]) -> dict[str, list[_Attempt]]:
    """Group a saga's dead-letter records by their letters' keys, in the order of the letters' first attempts.

    The key follows the true original where that is stored, since two originals can have equal copies and one original
    can have different ones. An attempt whose own original is missing joins the letter that has the same copy.
    """
    originals = [(event, event.original) for event in events if event.original]
    positions = {original.position for _, original in originals}
    at_position: dict[RecordPosition | None, list[Event]] = defaultdict(list)
    for event in reversed(events) if originals else ():
        if event.routes and not event.original and event.record.position in positions:
            at_position[event.record.position].append(event)

    attempts = [_Attempt.of(event, original, at_position[original.position]) for event, original in originals]
    keys = [attempt.key(saga_id) for attempt in attempts]
    located_keys = {key: key for attempt, key in zip(attempts, keys, strict=True) if attempt.located}
    keys_by_copy = {
        letter_key(saga_id, attempt.original): key
        for attempt, key in zip(attempts, keys, strict=True)
        if attempt.located
    }
    attempts_by_key: dict[str, list[_Attempt]] = defaultdict(list)
    for attempt, key in zip(attempts, keys, strict=True):
        attempts_by_key[located_keys.get(key) or keys_by_copy.get(key, key)].append(attempt)
    return attempts_by_key


def _own_original(attempts: Sequence[_Attempt], events_by_digest: defaultdict[str, list[Event]]) -> Event | None:
    """Return the saga's own record of a letter's original: by the position that it names, or else by its value."""
    if located := [attempt.located for attempt in attempts if attempt.located]:
        return located[-1]
    original = attempts[-1].original
    return _stored_original(events_by_digest[original.digest], original, attempts[0].event.record.time)


def _first_failure(attempts: Sequence[_Attempt], stored: Event | None) -> Micros:
    """Return when a letter first failed, which was not before its original, whatever its producer's clock says."""
    failed_at = min(attempt.failed_at for attempt in attempts)
    if stored is None or is_echo(stored) or any(attempt.located for attempt in attempts):
        return failed_at
    return max(failed_at, stored.record.time)


def _has_time_of_original(attempt: _Attempt, stored: Event | None) -> bool:
    """Say whether a library that copies whole records, as some behind the format `headers` do, copied the time."""
    is_copied_whole = attempt.original.source.format == "headers"
    return (
        is_copied_whole and stored is not None and (attempt.located or stored).record.time == attempt.event.record.time
    )


def _lacks_fields(attempt: _Attempt, events: Sequence[Event]) -> bool:
    """Say whether the saga has a fuller record on the original's topic, which cannot be proven to be the original."""
    on_topic = [event for event in events if event.record.topic == attempt.original.topic and not event.original]
    copy = attempt.event.whole_original().value if on_topic else None
    return any(is_part_of(copy, event.whole().value) for event in on_topic)


def _possible_originals(events: Sequence[Event], topics: set[str | None]) -> defaultdict[str, list[Event]]:
    """Index the events on these topics by their value's digest. A topic of None stands for any topic."""
    by_digest: defaultdict[str, list[Event]] = defaultdict(list)
    for event in events:
        if event.routes and not event.original and (None in topics or event.record.topic in topics):
            whole = event.whole()
            by_digest[value_digest(whole.record, whole.value)].append(event)
    return by_digest


def _stored_original(same_value: list[Event], original: Original, first_attempt: Micros) -> Event | None:
    """Pick the saga's own record of a letter's original, among its events with the same value.

    The one at the offset that the letter names is best, then the last one before the first attempt, then any.
    """
    candidates = [event for event in same_value if original.topic in (None, event.record.topic)]
    for event in candidates:
        if (event.record.partition, event.record.offset) == (original.partition, original.offset):
            return event
    earlier = [event for event in candidates if event.record.time <= first_attempt]
    return earlier[-1] if earlier else next(iter(candidates), None)


def _find_blocked_step(definition: Definition, original: Event, before: Summary) -> tuple[str, str, bool]:
    """Return the original's signal, the step that it blocks, and whether it awaits that step's compensation.

    A command blocks its own step. Any other record blocks the step that the saga was waiting for.
    """
    signal_routes = [route for route in original.routes if route.signal != "also"]
    if not signal_routes:
        return "", "", False
    first = signal_routes[0]
    if len(signal_routes) == 1 and len(first.steps) == 1 and first.signal in ("started", "compensating"):
        # Judging the saga for each letter would be slow where a step has a thousand items.
        return first.signal, first.steps[0], first.signal == "compensating"
    signals, _ = attribute_replies(definition, before)
    shape = shape_of(definition, with_other_items_done(original, signals), {})
    # A record that is both kinds of command counts as the kind that fits the saga's direction.
    commands: tuple[Signal, ...] = ("compensating", "started") if shape.rolling_back else ("started", "compensating")
    for command in commands:
        if steps := [step for route in signal_routes if route.signal == command for step in route.steps]:
            step = next((name for name in shape.waiting if name in steps), steps[0])
            return command, step, command == "compensating"
    signal = first.signal
    if shape.rolling_back:
        answering = [name for name in shape.owed if "compensated" in definition.steps[name].signals]
        return signal, answering[-1] if answering else "", True
    return signal, next(iter(shape.waiting), ""), False


def blocked_items(definition: Definition, original: Event, signal: str, step: str, *, undoing: bool) -> Items:
    """Return the items of the blocked step that a letter concerns, or none where it concerns the whole step.

    A command concerns the items that it names. So does another step's event for an item, going forward. A step that
    runs once waits for the events of all the items before it, so their letters are told apart by those items.
    """
    blocked = definition.item_steps.get(step)
    if blocked is None:
        return items_answered_by(original)
    is_event_for_item = not undoing and any(route.each and step not in route.steps for route in original.routes)
    return items_of(blocked.each, original) if signal in ("started", "compensating") or is_event_for_item else ()


def answer_slots(definition: Definition, hold: BlockedStep) -> list[str]:
    """Return the slots of the declared signals that answer a letter. It is empty where no answer can come."""
    step = definition.steps.get(hold.step)
    if step is None:
        return []
    answers: tuple[Signal, ...] = ("compensated",) if hold.undoing else ("completed", "failed")
    return [step.slots[signal] for signal in answers if signal in step.signals]


def answer_since(
    definition: Definition, blocked: BlockedStep, signals: Signals, is_since: Callable[[SignalTimes, Answer], bool]
) -> Answer | None:
    """Return how the blocked step has answered, counting the signals that `is_since` accepts for such an answer.

    Where it has both succeeded and failed, its work is done. Several items have answered once each has its outcome
    and one of those is new, or as soon as one of them has newly failed.
    """
    step = definition.steps.get(blocked.step)
    if step is None:
        return None
    success = Answer.COMPENSATED if blocked.undoing else Answer.COMPLETED
    failure = "compensation_failed" if blocked.undoing else "failed"
    answers: list[Answer | None] = []
    for own in signals_of_items(definition, signals, step, blocked.items):
        if success in own and is_since(own[success], success):
            answers.append(success)
        elif failure in own and is_since(own[failure], Answer.FAILED):
            answers.append(Answer.FAILED)
        elif success not in own and not (blocked.undoing and _has_nothing_to_undo(own)):
            answers.append(None)
    if Answer.FAILED in answers:
        return Answer.FAILED
    return success if answers and None not in answers else None


def _has_nothing_to_undo(own: OwnSignals) -> bool:
    """Say whether an item was refused, or never asked for."""
    return "completed" not in own and ("failed" in own or "started" not in own)


def answers_by_arrival(
    definition: Definition, blocked: BlockedStep, times: SignalTimes, answer: Answer, send: SinceSend | None
) -> bool:
    """Say whether a signal answers a send by when it reached Kafka, whatever its timestamp.

    A producer may also hold a record back. So where a step can be tried again, such a failure may be an earlier try's.
    """
    if send is None:
        return False
    if answer == Answer.FAILED and (blocked.undoing or definition.steps[blocked.step].retriable):
        return False
    return send.includes(times.first_kafka, times.last_kafka)


def answer_of(
    definition: Definition, blocked: BlockedStep, signals: Signals, retry: SinceSend | None = None
) -> Answer | None:
    """Return the signal with which the step has answered since the letter's last attempt, or since a later `retry`."""

    def is_since(times: SignalTimes, answer: Answer) -> bool:
        if answers_by_arrival(definition, blocked, times, answer, retry):
            return True
        if answer == Answer.FAILED:
            # A failure up to that time may be an earlier try's.
            return times.last_kafka > blocked.failed_at
        # Kafka Streams gives an answer its input's time too.
        if times.last_kafka == blocked.last_attempt:
            return blocked.undated
        return times.last_kafka > blocked.last_attempt

    return answer_since(definition, blocked, signals, is_since)


def status_from_records(
    definition: Definition, hold: BlockedStep, signals: Signals, retry: SinceSend | None = None
) -> LetterStatus:
    """Return what the records say of a letter, whatever operators did: recovered, unconfirmed or open."""
    if answer_of(definition, hold, signals, retry):
        return LetterStatus.RECOVERED
    step = definition.steps.get(hold.step)
    if step is None or hold.signal != "compensating" or not step.undo_is_unanswered:
        return LetterStatus.OPEN
    # No reply will come for this compensation, so all that can be seen is that its command was sent again.
    commands = [own.get("compensating") for own in signals_of_items(definition, signals, step, hold.items)]
    if any(sent and sent.last_kafka > hold.failed_at for sent in commands):
        return LetterStatus.UNCONFIRMED
    return LetterStatus.OPEN


def letter_status(traffic: str, attempts: int, mark: str, marked_attempts: int | None) -> str:
    """Combine what the records say of a letter with the status that an action marked it with.

    `traffic` is the result of `status_from_records`, and `mark` is '' where no action left one. A mark lapses when
    the letter is dead-lettered again, unless `marked_attempts` is None.
    """
    mark_has_lapsed = marked_attempts is not None and attempts > marked_attempts
    if not mark or mark_has_lapsed:
        return traffic
    if traffic == LetterStatus.RECOVERED and mark != LetterStatus.RESOLVED:
        return traffic
    return mark


# Aliases for scripts that use the names of release 0.1.
Letter = FoldedLetter
stray_key = orphan_key
traffic_status = status_from_records
