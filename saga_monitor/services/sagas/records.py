"""One whole record, or all of a saga's, as a person may see them."""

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

_CHUNK = 200


def shown_record(
    definitions: ActiveDefinitions, actor: Actor, stored: StoredRecord, *, reveal: bool = False
) -> Record | None:
    """None for a viewer where the record is no saga's: no definition says what it holds."""
    record = record_rows.by_id([stored.pk])[0].record
    if stored.saga:
        return RedactedEvents(definitions, actor, stored.saga, reveal=reveal).redactor([record]).record(record)
    if reveal:
        actor.require(Role.OPERATOR)
        audit.record(actor, "reveal", f"records/{stored.pk}")
        return record
    if not actor.may(Role.OPERATOR):
        return None
    return Redactor(definitions.with_retired, [record], everything=True).record(record)


def saga_records(shower: RedactedEvents, saga: Saga) -> Iterator[Record]:
    """Oldest first, read a few at a time."""
    cursor = None
    while True:
        found = page(StoredRecord.objects.filter(saga=saga).only("time"), _CHUNK, cursor, "time", newest_first=False)
        records = [row.record for row in record_rows.by_id([item.pk for item in found.items])]
        yield from map(shower.redactor(records).record, records)
        if not (cursor := found.next):
            return
