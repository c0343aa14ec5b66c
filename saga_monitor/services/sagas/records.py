"""Reads one whole record, or all of a saga's, with the hidden fields redacted."""

from collections.abc import Iterator

from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.store import record_rows
from saga_monitor.store.models import Saga, StoredRecord
from saga_monitor.store.paging import page

# A saga of any length has only this many records in memory, and fewer where they are large.
_RECORDS_PER_QUERY = 200


def redacted_record(
    definitions: ActiveDefinitions, actor: Actor, stored: StoredRecord, *, reveal: bool = False
) -> Record | None:
    """Return a record as the actor may see it. `reveal` is for operators, and is audited.

    A viewer gets None for a record that belongs to no saga, because no definition says what it holds.
    """
    record = record_rows.by_id([stored.pk])[0].record
    if stored.saga:
        events = RedactedEvents(definitions, actor, stored.saga, reveal=reveal)
        return events.redactor([record]).record(record)
    if reveal:
        actor.require(Role.OPERATOR)
        audit.record(actor, "reveal", f"records/{stored.pk}")
        return record
    if not actor.may(Role.OPERATOR):
        return None
    return Redactor(definitions.with_retired, [record], everything=True).record(record)


def saga_records(events: RedactedEvents, saga: Saga) -> Iterator[Record]:
    """Yield all of a saga's records, redacted and oldest first, reading one page at a time."""
    stored_records = StoredRecord.objects.filter(saga=saga).only("time")
    cursor = None
    while True:
        current_page = page(stored_records, _RECORDS_PER_QUERY, cursor, "time", newest_first=False)
        ids = [stored.pk for stored in current_page.items]
        for chunk in record_rows.whole_chunks(record_rows.skim_by_id(ids)):
            records = [row.record for row in chunk]
            yield from map(events.redactor(records).record, records)
        cursor = current_page.next
        if not cursor:
            return
