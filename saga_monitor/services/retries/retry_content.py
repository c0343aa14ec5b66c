"""What a retry of a dead letter would send, and where."""

from collections.abc import Collection
from typing import NamedTuple

from saga_monitor.domain.event import Original
from saga_monitor.domain.frameworks import service_headers
from saga_monitor.domain.record import Record
from saga_monitor.kafka.courier import Outgoing
from saga_monitor.services.definitions import InForce
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, Send
from saga_monitor.store.record_rows import RecordRow, unpack_headers

NOWHERE = (
    "The original's topic is not known, so there is nowhere to send it. "
    "Its record may still arrive; or name a topic with retry_to in the definition."
)


class Content(NamedTuple):
    attempt: Record
    """The letter's last attempt, as it stands in the dead-letter topic."""
    original: Original
    stored: Record | None
    """The original as the monitor itself read it."""

    @property
    def record(self) -> Record:
        """The original, less the framework's headers."""
        best = self.stored or self.original.record
        headers = service_headers(best.headers, self.original.source.format)
        return Record(best.topic, best.partition, best.offset, best.time, best.key, best.value, headers)

    def outgoing(self, elsewhere: str = "") -> Outgoing | None:
        """Before the action's header is added. None where no destination is known."""
        origin = self.stored or self.original
        topic = elsewhere or self.original.source.retry_to or origin.topic
        if not topic:
            return None
        record = self.record
        return Outgoing(
            topic, origin.partition if topic == origin.topic else None, record.key, record.value, record.headers
        )


def contents(in_force: InForce, letters: Collection[DeadLetter]) -> dict[int, Content]:
    """By letter id. One that the definitions no longer read as a dead letter is left out."""
    last_attempts = {row.letter_id: row for row in record_rows.of_letters([letter.pk for letter in letters])}
    stored_ids = [letter.original_record_id for letter in letters if letter.original_record_id]
    stored = {row.id: row.record for row in record_rows.by_id(stored_ids)}
    return {
        letter.pk: Content(attempt.record, original, stored.get(letter.original_record_id or 0))
        for letter in letters
        if (attempt := last_attempts.get(letter.pk)) and (original := original_in(in_force, letter, attempt))
    }


def retry_records(in_force: InForce, letters: Collection[DeadLetter]) -> dict[int, Outgoing]:
    """By letter id. A letter with no known destination is left out."""
    return {id_: found for id_, content in contents(in_force, letters).items() if (found := content.outgoing())}


def original_in(in_force: InForce, letter: DeadLetter, attempt: RecordRow) -> Original | None:
    """What one attempt carries. None where the definitions no longer read that record as a dead letter."""
    catalog = in_force.catalog_for(letter.saga_type) if letter.saga_id else in_force.catalog
    reading = catalog.read(attempt.record)
    carriers = sorted(reading.events, key=lambda event: event.definition.name != letter.saga_type)
    return next((event.original for event in carriers if event.original), reading.stray)


def outgoing_of(send: Send) -> Outgoing:
    key, value = (None if part is None else bytes(part) for part in (send.key, send.value))
    return Outgoing(send.topic, send.partition, key, value, unpack_headers(send.headers))
