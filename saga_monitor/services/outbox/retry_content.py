"""Finds the record that a retry of a dead letter would send, and its destination."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from saga_monitor.domain.event import Original
from saga_monitor.domain.frameworks import service_headers
from saga_monitor.domain.record import Record
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import record_positions, record_rows
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.models.records import PLACED
from saga_monitor.store.record_rows import RecordRow, unpack_headers


class LetterContent(NamedTuple):
    """The records behind one dead letter."""

    attempt: Record
    """The letter's last attempt, as it stands in the dead-letter topic."""
    original: Original
    """The failed record, as that attempt carries it."""
    stored: Record | None
    """The failed record, as the monitor read it from its own topic."""

    @property
    def record(self) -> Record:
        """The best copy of the failed record, without the framework's headers."""
        best = self.stored or self.original.record
        headers = service_headers(best.headers, self.original.source.format)
        return Record(best.topic, best.partition, best.offset, best.time, best.key, best.value, headers)

    def outgoing(self, other_topic: str = "") -> OutgoingRecord | None:
        """Give the record to send, or None where no destination is known. The dispatcher adds the action's header."""
        origin = self.stored or self.original
        topic = other_topic or self.original.source.retry_to or origin.topic
        if not topic:
            return None
        partition = origin.partition if topic == origin.topic else None
        record = self.record
        return OutgoingRecord(topic, partition, record.key, record.value, record.headers)


def first_loadable(letter_ids: Sequence[int]) -> list[int]:
    """Return the first of these letters, as far as their contents fit in memory together, and at least one."""
    if len(letter_ids) <= 1:
        return list(letter_ids)
    originals = dict(DeadLetter.objects.filter(id__in=letter_ids).values_list("id", "original_record_id"))
    sizes = record_rows.footprints_of_letters(originals)
    # A letter has two records: its attempt and its original.
    return record_rows.fitting(((id_, sizes.get(id_, 0)) for id_ in letter_ids), 2 * record_rows.BUDGET_BYTES)


def load_contents(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> dict[int, LetterContent]:
    """Read each letter's records, by letter id. One that the definitions no longer take for a letter is left out.

    All are held at once, so choose many letters with `first_loadable`.
    """
    skimmed = {row.letter_id: row for row in record_rows.skim_letters([letter.pk for letter in letters])}
    last_attempts = {row.letter_id: row for row in record_rows.whole(skimmed.values())}
    stored_ids = [letter.original_record_id for letter in letters if letter.original_record_id]
    stored = {row.id: row.record for row in record_rows.by_id(stored_ids)}

    contents = {}
    for letter in letters:
        attempt = last_attempts.get(letter.pk)
        original = original_in(definitions, letter, attempt) if attempt else None
        if attempt and original:
            contents[letter.pk] = LetterContent(attempt.record, original, stored.get(letter.original_record_id or 0))
    return contents | _with_unlinked_originals(definitions, letters, contents)


def _with_unlinked_originals(
    definitions: ActiveDefinitions, letters: Collection[DeadLetter], contents: dict[int, LetterContent]
) -> dict[int, LetterContent]:
    """Find the originals that sagas hold for letters which release 0.1 stored, since it went by equal values alone."""
    positions = {
        letter: position
        for letter in letters
        if letter.saga_id and (content := contents.get(letter.pk)) and not content.stored
        if (position := content.original.position)
    }
    candidates = defaultdict(list)
    for row in record_positions.in_sagas({letter.saga_id or 0 for letter in positions}, set(positions.values())):
        candidates[row.saga_id, row.record.position].append(row)
    found = {}
    for letter, position in positions.items():
        content = contents[letter.pk]
        catalog = definitions.catalog_for(letter.saga_type)
        there = [row.record for row in record_rows.whole(candidates[letter.saga_id, position])]
        for record, _ in catalog.plausible_originals(content.original, there)[:1]:
            found[letter.pk] = content._replace(stored=record)
    return found


def retry_records(definitions: ActiveDefinitions, letters: Collection[DeadLetter]) -> dict[int, OutgoingRecord]:
    """Give the record that each letter's retry would send, by letter id. One with no destination is left out."""
    contents = load_contents(definitions, letters)
    return {letter_id: record for letter_id, content in contents.items() if (record := content.outgoing())}


def outgoing_of(message: OutboxMessage) -> OutgoingRecord:
    """Give the record that an outbox message holds."""
    key = None if message.key is None else bytes(message.key)
    value = None if message.value is None else bytes(message.value)
    return OutgoingRecord(message.topic, message.partition, key, value, unpack_headers(message.headers))


def original_in(definitions: ActiveDefinitions, letter: DeadLetter, attempt: RecordRow) -> Original | None:
    """Unwrap one attempt, preferably as the letter's own saga type reads it."""
    catalog = definitions.catalog_for(letter.saga_type) if letter.saga_id else definitions.catalog
    result = catalog.read(attempt.record)
    if attempt.outcome == PLACED and (placed := result.original):
        return replace(placed, source=catalog.letter_source(attempt.record.topic, letter.saga_type) or placed.source)
    own_type_first = sorted(result.events, key=lambda event: event.definition.name != letter.saga_type)
    return next((event.original for event in own_type_first if event.original), result.orphan)
