"""A saga's dead letters: which step each holds up, and whether that step has answered."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from saga_monitor.domain.definition import Definition, Signal
from saga_monitor.domain.event import Event, Original
from saga_monitor.domain.originals import value_digest
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.routes import Route
from saga_monitor.domain.shape import shape_of
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.summary import BlockedStep, Signals, Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint

WAITING_STATUSES = ("open", "retrying", "unconfirmed", "poisoned")
CLOSED_STATUSES = (LetterStatus.RECOVERED, LetterStatus.RESOLVED)
STATUSES = WAITING_STATUSES + CLOSED_STATUSES


class FoldedLetter(Struct, frozen=True):
    key: str
    hold: BlockedStep
    attempts: list[Event]
    """Oldest first."""
    original: Original
    """As the last attempt carried it."""
    stored: Event | None
    """The saga's own record of the original, where it has one."""

    @property
    def blocked_step(self) -> BlockedStep:
        """The step that this letter blocks. The field has its released name, `hold`."""
        return self.hold

    @property
    def topic(self) -> str | None:
        return self.original.topic or (self.stored.record.topic if self.stored else None)


def letter_key(saga_id: str, original: Original) -> str:
    return fingerprint(saga_id, original.topic, original.digest)


def orphan_key(original: Original) -> str:
    """With no saga to tell two letters of one value apart, their keys do."""
    return fingerprint(None, original.topic or original.source.topic, original.digest, original.record.key)


def letters_of(definition: Definition, saga_id: str, events: Sequence[Event], before: Summary) -> list[FoldedLetter]:
    """`events` is the saga's history in order of Kafka time, each record once. `before` is used up."""
    attempts: dict[str, list[tuple[Event, Original]]] = defaultdict(list)
    for event in events:
        if event.original:
            attempts[letter_key(saga_id, event.original)].append((event, event.original))
    if not attempts:
        return []
    topics = {tries[0][1].topic for tries in attempts.values()}
    by_digest: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        if event.routes and not event.original and (None in topics or event.record.topic in topics):
            by_digest[value_digest(event.record, event.value)].append(event)

    letters = []
    absorbed = 0
    for key, tries in attempts.items():
        first, last, original = tries[0][0].record.time, tries[-1][0].record.time, tries[-1][1]
        while absorbed < len(events) and events[absorbed].record.time <= first:
            before.absorb([events[absorbed]])
            absorbed += 1
        stored = _stored_original(by_digest[original.digest], original, first)
        signal, step, undoing = _held_step(definition, stored.routes if stored else original.routes, before)
        claimed = bool(stored) or not original.contested
        hold = BlockedStep(len(tries), first, last, signal, step, undoing, stored is None, claimed)
        letters.append(FoldedLetter(key, hold, [event for event, _ in tries], original, stored))
    return letters


def _stored_original(same_value: list[Event], original: Original, first_attempt: Micros) -> Event | None:
    candidates = [event for event in same_value if original.topic in (None, event.record.topic)]
    for event in candidates:
        if (event.record.partition, event.record.offset) == (original.partition, original.offset):
            return event
    earlier = [event for event in candidates if event.record.time <= first_attempt]
    return earlier[-1] if earlier else next(iter(candidates), None)


def _held_step(definition: Definition, routes: tuple[Route, ...], before: Summary) -> tuple[str, str, bool]:
    """The original's signal, the step that it holds up, and whether it waits for that step's undoing."""
    signals = [route for route in routes if route.signal != "also"]
    if not signals:
        return "", "", False
    shape = shape_of(definition, attribute_replies(definition, before)[0], {})
    commands: tuple[Signal, ...] = ("compensating", "started") if shape.rolling_back else ("started", "compensating")
    for command in commands:
        if steps := [step for route in signals if route.signal == command for step in route.steps]:
            step = next((name for name in shape.waiting if name in steps), steps[0])
            return command, step, command == "compensating"
    if shape.rolling_back:
        answering = [name for name in shape.owed if "compensated" in definition.steps[name].signals]
        return signals[0].signal, answering[-1] if answering else "", True
    return signals[0].signal, next(iter(shape.waiting), ""), False


def answer_slots(definition: Definition, hold: BlockedStep) -> list[str]:
    """The declared signals that answer a letter. None where there is no answer to wait for."""
    step = definition.steps.get(hold.step)
    if step is None:
        return []
    answers: tuple[Signal, ...] = ("compensated",) if hold.undoing else ("completed", "failed")
    return [step.slots[signal] for signal in answers if signal in step.signals]


def status_from_records(definition: Definition, hold: BlockedStep, signals: Signals) -> LetterStatus:
    """`recovered`, `unconfirmed` or `open`: what the records say, whatever operators did."""

    def seen_since(slot: str) -> bool:
        return slot in signals and signals[slot].last_kafka > hold.last_attempt

    if any(seen_since(slot) for slot in answer_slots(definition, hold)):
        return LetterStatus.RECOVERED
    step = definition.steps.get(hold.step)
    if step and hold.signal == "compensating" and step.undo_is_unanswered and seen_since(step.slots["compensating"]):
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
