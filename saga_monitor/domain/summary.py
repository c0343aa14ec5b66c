"""Keeps the little of a saga's records that its state follows from.

Every update is a minimum, a maximum or a union, so neither order nor repeats change the result.
"""

from collections.abc import Iterable

from msgspec import Struct

from saga_monitor.domain.attributes import Attributes, merge_attributes, take_attributes, take_error
from saga_monitor.domain.definition import slot as signal_slot
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.items import ALL_ITEMS, ITEM_SEPARATOR, LISTED, Items, item_slot, items_of
from saga_monitor.domain.record import RecordPosition
from saga_monitor.domain.routes import Route
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint, text_of, to_json

# A UUID fits. A longer result is kept as its fingerprint, so that summaries stay small.
_MAX_RESULT_LENGTH = 40
# Each further result is a further effect, such as a third charge. The limit keeps a runaway service's summary small.
_RESULTS_KEPT = 50


class SignalTimes(Struct, array_like=True, frozen=True, gc=False):
    """When one signal was first and last seen, by the records' time and by their Kafka time."""

    first: Micros
    last: Micros
    first_kafka: Micros
    last_kafka: Micros


class Reply(Struct, array_like=True, frozen=True, gc=False):
    """A reply that names no step. An older command can still arrive and change whose it is."""

    time: Micros
    kafka_time: Micros
    results: tuple[str | None, ...]
    position: RecordPosition = ("", 0, 0)
    """Tells apart the replies of several steps that have the same time."""
    items: tuple[Items, ...] = ()
    """The items that it names as each of its route's steps. Empty where none of them has `each`."""


class BlockedStep(Struct, array_like=True, frozen=True, gc=False):
    """One dead letter of the saga, and the step that it blocks."""

    attempts: int
    first_attempt: Micros
    last_attempt: Micros
    signal: str
    """What the original is: `started`, `compensating`, another signal, or '' where that is unknown."""
    step: str
    undoing: bool
    """Whether it waits for the step's compensation, not for its outcome."""
    awaits_original: bool
    """Whether the saga's own record of the original, or of one attempt's original, has not been read yet."""
    claimed: bool
    """False while an inline letter may yet turn out to be another saga type's."""
    undated: bool = False
    """Its attempts have their originals' times, so any later record may change which step it blocks."""
    items: Items = ()
    """The items of the step that it blocks. Empty where it blocks the whole step."""
    original_at: Micros = 0
    """The time of its latest original, where a clock that runs behind has stamped `last_attempt` before that."""

    @property
    def failed_at(self) -> Micros:
        """The earliest time at which its last attempt can have failed."""
        return max(self.last_attempt, self.original_at)


Signals = dict[str, SignalTimes]
Results = dict[str, list[str]]


class Summary(Struct, array_like=True, gc=False):
    """What is known of one saga from its records.

    It is stored with the saga as a MessagePack array, so a new field goes last, with a default.
    """

    signals: Signals = {}
    results: Results = {}
    """The different `result` values under each `result_key`, up to a limit."""
    openings: dict[str, set[Micros]] = {}
    """The time of each command that a nameless reply may answer, by the command's slot."""
    replies: dict[str, set[Reply]] = {}
    """The replies that name no step, by their route's slot."""
    holds: dict[str, BlockedStep] = {}
    last_opened: Micros = 0
    """The latest Kafka time at which a service sent a signal with which a saga can begin."""
    attributes: Attributes = {}

    @property
    def blocked_steps(self) -> dict[str, BlockedStep]:
        """The step that each dead letter blocks, by the letter's key. The field has its released name, `holds`."""
        return self.holds

    def absorb(self, events: Iterable[Event]) -> None:
        for event in events:
            self.take(event)

    def take(self, event: Event) -> None:
        """Merge the event's signals. Dead letters need the whole history: see `fold`."""
        time = event.time
        kafka_time = event.record.time
        if event.definition.attribute_fields:
            take_attributes(self.attributes, event)
        for route in event.routes:
            if route.match.error:
                take_error(self.attributes, route, event)
            if route.nameless:
                self.replies.setdefault(route.slot, set()).add(reply_of(route, event))
            elif route.each:
                self._take_for_items(route, event)
            elif route.signal != "also":
                record_signal(self.signals, route.slot, time, kafka_time)
                if route.results and route.results[0]:
                    key = result_key(route.steps[0], route.signal)
                    record_result(self.results, key, result_of(route.results[0], event))
            elif listing := route.match.lists:
                for item in items_of([listing.field], event):
                    record_signal(self.signals, item_slot(signal_slot(listing.step, LISTED), item), time, kafka_time)
            if route.opens_replies:
                self.openings.setdefault(route.slot, set()).add(time)
            if route.opens_saga and kafka_time > self.last_opened and not is_echo(event):
                self.last_opened = kafka_time

    def _take_for_items(self, route: Route, event: Event) -> None:
        """Merge a signal of a step with `each`, for every item that the event names."""
        result = result_of(route.results[0], event)
        for item in items_of(route.each[0], event) or (ALL_ITEMS,):
            name = item_slot(route.slot, item)
            record_signal(self.signals, name, event.time, event.record.time)
            record_result(self.results, result_key(route.steps[0], route.signal, item), result)
            if route.opens_replies:
                self.openings.setdefault(name, set()).add(event.time)

    def merge(self, other: "Summary") -> None:
        """Add the events of `other`, as if they were taken here. It must have no blocked steps, and is not changed."""
        self.signals = merged_signals(self.signals, other.signals)
        for step, results in other.results.items():
            for result in results:
                record_result(self.results, step, result)
        for slot, times in other.openings.items():
            self.openings.setdefault(slot, set()).update(times)
        for slot, replies in other.replies.items():
            self.replies.setdefault(slot, set()).update(replies)
        self.last_opened = max(self.last_opened, other.last_opened)
        merge_attributes(self.attributes, other.attributes)


def is_echo(event: Event) -> bool:
    """Say whether a record only repeats a service's own: it is a dead letter, or the monitor sent it."""
    return event.original is not None or event.record.header(ACTION_HEADER) is not None


def reply_of(route: Route, event: Event) -> Reply:
    """Return what a summary keeps of a reply that names no step."""
    results = tuple(result_of(field, event) for field in route.results)
    items = tuple(items_of(fields, event) for fields in route.each)
    return Reply(event.time, event.record.time, results, event.record.position, items)


def record_signal(signals: Signals, slot: str, time: Micros, kafka: Micros) -> None:
    """Add one sighting of a signal, at the record's own `time` and at the Kafka time `kafka`."""
    seen = SignalTimes(time, time, kafka, kafka)
    signals[slot] = merge_times(signals[slot], seen) if slot in signals else seen


def merged_signals(one: Signals, other: Signals) -> Signals:
    """Return the signals of both, in a new mapping."""
    merged = one | other
    if one:
        for slot in one.keys() & other.keys():
            merged[slot] = merge_times(one[slot], other[slot])
    return merged


def merge_times(one: SignalTimes, other: SignalTimes) -> SignalTimes:
    return SignalTimes(
        min(one.first, other.first),
        max(one.last, other.last),
        min(one.first_kafka, other.first_kafka),
        max(one.last_kafka, other.last_kafka),
    )


def result_key(step: str, signal: str, item: str | None = None) -> str:
    """Return the name under which a summary keeps the results of a step's signal, or of one item's."""
    if signal == "completed" and item is None:
        return step
    return ITEM_SEPARATOR.join((step, signal, item or ALL_ITEMS))


def split_result_key(key: str) -> tuple[str, str, str | None]:
    """Return the step, the signal and the item of a `result_key`. The item is None where the key is a step's name."""
    if ITEM_SEPARATOR not in key:
        return key, "completed", None
    step, signal, item = key.split(ITEM_SEPARATOR, 2)
    return step, signal, item


def record_result(results: Results, step: str, result: str | None) -> None:
    """Add a result under `step`, which is a `result_key`. Only the smallest are kept, whatever their order."""
    if result is not None:
        known = results.get(step)
        results[step] = sorted({*known, result})[:_RESULTS_KEPT] if known else [result]


def result_of(field: Field | None, event: Event) -> str | None:
    """Read a `result` field as text, or as a fingerprint where the text is long."""
    result = field.read(event.record, event.value) if field else None
    if result is None:
        return None
    text = text_of(result)
    if text is None:
        text = to_json(result, canonical=True)
    return text if len(text) <= _MAX_RESULT_LENGTH else fingerprint(text)


# Aliases for scripts that use the names of release 0.1.
Hold = BlockedStep
Seen = SignalTimes
note_result = record_result
see = record_signal
