"""What a retry of a dead letter would send, and where."""

from collections.abc import Collection

from saga_monitor.domain.event import Original
from saga_monitor.domain.frameworks import service_headers
from saga_monitor.kafka.courier import Outgoing
from saga_monitor.services.definitions import InForce
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter
from saga_monitor.store.record_rows import RecordRow


def retry_records(in_force: InForce, letters: Collection[DeadLetter]) -> dict[int, Outgoing]:
    """By letter id, before the action's header is added. A letter with no known destination is left out."""
    last_attempts = {row.letter_id: row for row in record_rows.of_letters([letter.pk for letter in letters])}
    stored_ids = [letter.original_record_id for letter in letters if letter.original_record_id]
    stored = {row.id: row.record for row in record_rows.by_id(stored_ids)}
    outgoing = {}
    for letter in letters:
        attempt = last_attempts.get(letter.pk)
        original = original_in(in_force, letter, attempt) if attempt else None
        if original is None:
            continue
        record = stored.get(letter.original_record_id or 0)
        topic, partition = (record.topic, record.partition) if record else (original.topic, original.partition)
        if original.source.retry_to not in (None, topic):
            topic, partition = original.source.retry_to, None
        record = record or original.record
        if topic is not None:
            headers = service_headers(record.headers, original.source.format)
            outgoing[letter.pk] = Outgoing(topic, partition, record.key, record.value, headers)
    return outgoing


def original_in(in_force: InForce, letter: DeadLetter, attempt: RecordRow) -> Original | None:
    """What one attempt carries. None where the definitions no longer read that record as a dead letter."""
    catalog = in_force.catalog_for(letter.saga_type) if letter.saga_id else in_force.catalog
    reading = catalog.read(attempt.record)
    carriers = sorted(reading.events, key=lambda event: event.definition.name != letter.saga_type)
    return next((event.original for event in carriers if event.original), reading.stray)
