"""Finds the record that should have set off a step for which a saga still waits."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field
from saga_monitor.domain.item_signals import signals_of_items
from saga_monitor.domain.items import ALL_ITEMS, Items, items_answered_by, items_of, overlap
from saga_monitor.domain.record import Record
from saga_monitor.domain.routes import causal_rank
from saga_monitor.domain.summary import SignalTimes
from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids, events_of
from saga_monitor.store import record_rows
from saga_monitor.store.models import StoredRecord
from saga_monitor.store.record_rows import RecordRow

# The awaited record is among a saga's last, so a very long saga need not be read whole.
_LATEST_RECORDS = 500


class AwaitedRecord(NamedTuple):
    record: Record
    """A large one may be an outline, with no value. Send only the first that `AwaitedRecordFinder.find` lists."""
    is_command: bool
    """Otherwise it is the event of an earlier step, which other services may read too."""
    imported: bool
    row_id: int
    stream_id: int
    stored_at: Micros
    items: Items = ()
    """The items of the awaited step that it concerns. Empty where it sets off the whole step."""
    is_outline: bool = False


class AwaitedRecordFinder:
    """Finds awaited records. It keeps the last saga's records decoded, so ask about one saga after another."""

    def __init__(self, definitions: ActiveDefinitions) -> None:
        self._definitions = definitions
        self._last: _LatestEvents | None = None

    def find(self, saga: LoadedSaga, step: str, *, undoing: bool, items: Items = ()) -> list[AwaitedRecord]:
        """List the copies of the step's command, newest first. With `items`, only those that concern one of them.

        Where no command was seen, this lists the copies of the latest event that should have triggered the step.
        """
        if self._last is None or self._last.saga is not saga:
            rows = record_rows.skim_latest(saga.row.id, _LATEST_RECORDS)
            self._last = _LatestEvents(self._definitions, saga, rows)
        copies = self._last.awaited(step, undoing=undoing, items=items)
        if not (copies and copies[0].is_outline):
            return copies
        newest, *older = copies
        read = [newest._replace(record=row.record, is_outline=False) for row in record_rows.by_id([newest.row_id])]
        return [*read, *older] if read else []


def latest_records(sagas: Collection[LoadedSaga]) -> dict[int, list[RecordRow]]:
    """Read the records that `awaited_among` needs for many sagas at once, by the saga's row id."""
    rows: dict[int, list[RecordRow]] = defaultdict(list)
    short = [saga.row.id for saga in sagas if saga.row.records <= _LATEST_RECORDS]
    for row in sorted(record_rows.skim_sagas(short), key=lambda row: (row.record.time, row.id), reverse=True):
        rows[row.saga_id or 0].append(row)
    for saga in sagas:
        if saga.row.records > _LATEST_RECORDS:
            # Each query has a budget of its own, and these add up.
            latest = record_rows.skim_latest(saga.row.id, _LATEST_RECORDS)
            rows[saga.row.id] = [record_rows.skimmed(row) for row in latest]
    return rows


def awaited_among(
    definitions: ActiveDefinitions,
    saga: LoadedSaga,
    rows: Sequence[RecordRow],
    step: str,
    *,
    undoing: bool,
    items: Items = (),
) -> list[AwaitedRecord]:
    """Do as `AwaitedRecordFinder.find`, given the saga's latest records, newest first."""
    return _LatestEvents(definitions, saga, rows).awaited(step, undoing=undoing, items=items)


class _LatestEvents:
    """A saga's latest records, newest first. Each is decoded once, however many items are asked about."""

    def __init__(self, definitions: ActiveDefinitions, saga: LoadedSaga, rows: Sequence[RecordRow]) -> None:
        self.saga = saga
        self._definitions = definitions
        self._saga_ids = all_ids(saga.definition, saga.row.external_id)
        self._row_ids = {row.id for row in rows}
        self._events = self._decode(rows)
        self._commands: dict[tuple[str, str], dict[str, list[AwaitedRecord]]] = {}
        self._older: dict[tuple[int, ...], list[tuple[Event, RecordRow]]] = {}

    def awaited(self, step: str, *, undoing: bool, items: Items) -> list[AwaitedRecord]:
        definition = self.saga.definition
        command = "compensating" if undoing else "started"
        signals = signals_of_items(definition, self.saga.summary.signals, definition.steps[step], items)
        sent = [own[command] for own in signals if command in own]
        older = self._older_events(sent) if self.saga.row.records > _LATEST_RECORDS else []
        older_commands = [each for each in self._commands_among(older, step, command) if overlap(each.items, items)]
        if commands := self._latest_commands(step, command, items) + older_commands:
            return commands
        if len(sent) == len(signals):
            # The command was sent, and its record is gone. The event before it would only bring a second one.
            return []
        return self._triggers([*self._events, *older], step, items, undoing=undoing)

    def _latest_commands(self, step: str, command: str, items: Items) -> list[AwaitedRecord]:
        if not items:
            return self._commands_among(self._events, step, command)
        if (step, command) not in self._commands:
            self._commands[step, command] = defaultdict(list)
            for awaited in self._commands_among(self._events, step, command):
                for item in awaited.items or (ALL_ITEMS,):
                    self._commands[step, command][item].append(awaited)
        by_item = self._commands[step, command]
        found = {awaited.row_id: awaited for item in (*items, ALL_ITEMS) for awaited in by_item.get(item, ())}
        return sorted(found.values(), key=lambda awaited: (awaited.record.time, awaited.row_id), reverse=True)

    def _commands_among(
        self, events: Sequence[tuple[Event, RecordRow]], step: str, command: str
    ) -> list[AwaitedRecord]:
        each = self.saga.definition.steps[step].each
        return [
            _awaited(event, row, items_of(each, event), is_command=True)
            for event, row in events
            if any(route.signal == command and step in route.steps for route in event.routes)
        ]

    def _triggers(
        self, events: Sequence[tuple[Event, RecordRow]], step: str, items: Items, *, undoing: bool
    ) -> list[AwaitedRecord]:
        definition = self.saga.definition
        each = definition.steps[step].each
        beside = _steps_beside(definition, step)
        triggers = [
            (event, _awaited(event, row, _items_set_off(each, event, undoing=undoing), is_command=False))
            for event, row in events
            if _is_trigger(event, beside, undoing=undoing)
        ]
        triggers = [
            (event, awaited)
            for event, awaited in triggers
            if overlap(awaited.items if each else items_answered_by(event), items)
        ]
        latest = max((event for event, _ in triggers), key=lambda event: _recency(definition, event), default=None)
        return [awaited for event, awaited in triggers if latest and event.routes == latest.routes]

    def _older_events(self, sent: Sequence[SignalTimes]) -> list[tuple[Event, RecordRow]]:
        """Read the commands that are not among a long saga's latest records, by their known times."""
        known_times = {time for seen in sent for time in (seen.first_kafka, seen.last_kafka)}
        times = tuple(sorted(known_times)[-_LATEST_RECORDS:])
        if times not in self._older:
            stored = StoredRecord.objects.filter(saga_id=self.saga.row.id, time__in=times).order_by("-time", "-id")
            row_ids = [row_id for row_id in stored.values_list("id", flat=True) if row_id not in self._row_ids]
            self._older[times] = self._decode([record_rows.skimmed(row) for row in record_rows.skim_by_id(row_ids)])
        return self._older[times]

    def _decode(self, rows: Sequence[RecordRow]) -> list[tuple[Event, RecordRow]]:
        """Pair the saga's own records with what they mean, leaving out its dead letters."""
        by_id = {row.id: row for row in rows}
        events = events_of(self._definitions, self.saga.definition, self._saga_ids, rows)
        return [(event, by_id[event.stored_as]) for event in events if not event.original]


def _awaited(event: Event, row: RecordRow, items: Items, *, is_command: bool) -> AwaitedRecord:
    record = event.record if row.is_skimmed else row.record
    return AwaitedRecord(record, is_command, row.imported, row.id, row.stream_id, row.stored_at, items, row.is_skimmed)


def _items_set_off(each: Sequence[Field], event: Event, *, undoing: bool) -> Items:
    """Name the items that an event sets off. Only an earlier step's success for an item sets off less than all."""
    is_for_item = not undoing and any(route.each for route in event.routes)
    return items_of(each, event) if is_for_item else ()


def _recency(definition: Definition, event: Event) -> tuple[int, int]:
    """Order events by Kafka time, and those of equal times by cause and effect."""
    return event.record.time, max(causal_rank(definition, route) for route in event.routes)


def _steps_beside(definition: Definition, name: str) -> set[str]:
    """Name the steps in the other branches of its stage, and the step itself if it has several items or tries."""
    step = definition.steps[name]
    stage = next(stage for stage in definition.stages if step in stage.steps)
    beside = {other.name for branch in stage.branches if step not in branch for other in branch}
    return beside | {name} if step.each or step.retriable else beside


def _is_trigger(event: Event, beside: set[str], *, undoing: bool) -> bool:
    """Whether the event can set a step off. A step that runs beside it does so only by failing."""
    signals = ("compensated", "failed") if undoing else ("completed",)
    return any(
        route.signal in signals and (route.signal == "failed" or not beside.issuperset(route.steps))
        for route in event.routes
    )
