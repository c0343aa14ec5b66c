"""The records that belong to no saga: those that nothing matched, and those that were set aside."""

from dataclasses import dataclass

from msgspec.structs import replace

from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import record_rows
from saga_monitor.store.models import StoredRecord
from saga_monitor.store.paging import page

SAMPLE_BYTES = 16 * 1024


@dataclass(frozen=True)
class UnassignedRecord:
    id: int
    record: Record
    """With no key, value or headers unless `has_content`. A long value is cut to `SAMPLE_BYTES`."""
    has_content: bool
    size: int
    reason: str


def unassigned_records(
    definitions: ActiveDefinitions,
    actor: Actor,
    outcome: str,
    limit: int,
    cursor: str | None = None,
    *,
    reveal: bool = False,
) -> tuple[list[UnassignedRecord], str | None]:
    """Newest first. No definition says what such a record holds, so a viewer sees none of it."""
    if reveal:
        actor.require(Role.OPERATOR)
        audit.record(actor, "reveal", outcome)
    found = page(StoredRecord.objects.filter(saga__isnull=True, outcome=outcome).only("id"), limit, cursor)
    shown = []
    # One at a time, since these are the records that may be huge.
    for row in (row for item in found.items for row in record_rows.by_id([item.pk])):
        record = row.record
        if not actor.may(Role.OPERATOR):
            record = replace(record, key=None, value=None, headers=())
        elif not reveal:
            record = Redactor(definitions.with_retired, [record], everything=True).record(record)
        record = replace(record, value=record.value and record.value[:SAMPLE_BYTES])
        shown.append(
            UnassignedRecord(row.id, record, actor.may(Role.OPERATOR), len(row.record.value or b""), row.reason)
        )
    return shown, found.next
