"""Lists the copies of a step's record that are in Kafka, and says which were dead-lettered and which were read."""

from collections.abc import Collection, Iterable

from django.db.models import Q

from saga_monitor.domain.consumer_groups import Consumption, Position, ReadStatus, least_read
from saga_monitor.domain.copies import Attempt, Copy, not_dead_lettered
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.retry_policy import AwaitedStep
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.retry_content import original_in
from saga_monitor.services.sagas.awaited_record import AwaitedRecord
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import NEVER_SENT

# These formats build a new record around the failed one, so its headers may be lost.
_FORMATS_WITHOUT_HEADERS = ("inline", "wrapped")


def sends_where(condition: Q) -> list[OutboxMessage]:
    """List the messages that meet a condition, except those that Kafka will never have."""
    messages = OutboxMessage.objects.filter(condition).exclude(state__in=NEVER_SENT).select_related("action")
    return list(messages.defer("key", "value", "headers", "action__details"))


def action_id_of(message: OutboxMessage) -> bytes:
    return str(message.action.uid).encode()


def position_of(message: OutboxMessage) -> Position | None:
    if message.sent_partition is None or message.sent_offset is None:
        return None
    return Position(message.topic, message.sent_partition, message.sent_offset)


def copies_of(sends: Iterable[OutboxMessage], stored: Iterable[AwaitedRecord]) -> list[Copy]:
    """List the copies in Kafka: those that the monitor sent, and those that it has read, each once."""
    copies = {}
    for awaited in stored:
        if not awaited.imported:
            record = awaited.record
            position = Position(record.topic, record.partition, record.offset)
            copies[position] = Copy(position, record.time, record.header(ACTION_HEADER))
    for message in sends:
        if sent_to := position_of(message):
            copies[sent_to] = Copy(sent_to, message.requested_at, action_id_of(message))
    return list(copies.values())


def attempts_of(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> list[Attempt]:
    """List every attempt of these letters, with what it tells of the copy that failed."""
    by_id = {letter.pk: letter for letter in letters}
    attempts = []
    for row in record_rows.whole(record_rows.skim_letters(list(by_id)) if by_id else ()):
        original = original_in(definitions, by_id[row.letter_id or 0], row)
        if original is None:
            continue
        origin = None
        if original.topic and original.partition is not None and original.offset is not None:
            origin = Position(original.topic, original.partition, original.offset)
        keeps_headers = original.source.format not in _FORMATS_WITHOUT_HEADERS
        attempts.append(Attempt(row.record.time, origin, row.record.header(ACTION_HEADER), keeps_headers))
    return attempts


def status_of_copy(
    positions: ConsumerPositions, definition: Definition | None, step: str, position: Position
) -> ReadStatus:
    """Say whether a copy of the record that a step waits on has been read.

    A step that takes commands may wait on an event, which the orchestrator reads and the step's `consumer` does not.
    The groups that were found on the event's topic then decide.
    """
    signals = definition.steps[step].signals if definition and step in definition.steps else {}
    command_topics = {match.topic for match in (*signals.get("started", ()), *signals.get("compensating", ()))}
    readers = positions.readers(definition, step, position.topic)
    is_for_orchestrator = "started" in signals and position.topic not in command_topics
    if is_for_orchestrator and not any(group.reads(position.topic) for group in readers.groups):
        readers = positions.readers(None, "", position.topic)
    return readers.status_of(position)


def least_read_copy(
    positions: ConsumerPositions, step: AwaitedStep | None, copies: Collection[Copy], attempts: Iterable[Attempt]
) -> ReadStatus | None:
    """Give the status of the copy that speaks most against another send, or None where all were dead-lettered."""
    definition = step.definition if step else None
    name = step.blocked.step if step else ""
    statuses = {copy.position: status_of_copy(positions, definition, name, copy.position) for copy in copies}
    unread = {position for position, status in statuses.items() if status.consumption == Consumption.UNREAD}
    return least_read([statuses[copy.position] for copy in not_dead_lettered(copies, attempts, unread)])
