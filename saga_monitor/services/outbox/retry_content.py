"""What a retry of a dead letter would send, and where."""

from collections.abc import Collection
from typing import NamedTuple

from saga_monitor.domain.event import Original
from saga_monitor.domain.frameworks import service_headers
from saga_monitor.domain.record import Record
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.record_rows import RecordRow, unpack_headers

NOWHERE = (
    "The original's topic is not known, so there is nowhere to send it. "
    "Its record may still arrive; or name a topic with retry_to in the definition."
)


class LetterContent(NamedTuple):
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

    def outgoing(self, elsewhere: str = "") -> OutgoingRecord | None:
        """Before the action's header is added. None where no destination is known."""
        origin = self.stored or self.original
        topic = elsewhere or self.original.source.retry_to or origin.topic
        if not topic:
            return None
        record = self.record
        return OutgoingRecord(
            topic, origin.partition if topic == origin.topic else None, record.key, record.value, record.headers
        )


def load_contents(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> dict[int, LetterContent]:
    """By letter id. One that the definitions no longer read as a dead letter is left out."""
    last_attempts = {row.letter_id: row for row in record_rows.of_letters([letter.pk for letter in letters])}
    stored_ids = [letter.original_record_id for letter in letters if letter.original_record_id]
    stored = {row.id: row.record for row in record_rows.by_id(stored_ids)}
    return {
        letter.pk: LetterContent(attempt.record, original, stored.get(letter.original_record_id or 0))
        for letter in letters
        if (attempt := last_attempts.get(letter.pk)) and (original := original_in(definitions, letter, attempt))
    }


def retry_records(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> dict[int, OutgoingRecord]:
    """By letter id. A letter with no known destination is left out."""
    return {id_: found for id_, content in load_contents(definitions, letters).items() if (found := content.outgoing())}


def original_in(definitions: ActiveDefinitions, letter: DeadLetter, attempt: RecordRow) -> Original | None:
    """What one attempt carries. None where the definitions no longer read that record as a dead letter."""
    catalog = definitions.catalog_for(letter.saga_type) if letter.saga_id else definitions.catalog
    reading = catalog.read(attempt.record)
    carriers = sorted(reading.events, key=lambda event: event.definition.name != letter.saga_type)
    return next((event.original for event in carriers if event.original), reading.orphan)


def outgoing_of(send: OutboxMessage) -> OutgoingRecord:
    key, value = (None if part is None else bytes(part) for part in (send.key, send.value))
    return OutgoingRecord(send.topic, send.partition, key, value, unpack_headers(send.headers))
