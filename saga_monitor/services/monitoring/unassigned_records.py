"""Reads the content of the records that belong to no saga: the unmatched ones and the unreadable ones."""

from dataclasses import dataclass

from msgspec.structs import replace

from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import record_rows
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.paging import Page, page
from saga_monitor.store.record_rows import RecordRow

# This much of a value is enough to recognise it, and keeps a page of huge records small.
_SAMPLE_BYTES = 16 * 1024


@dataclass(frozen=True)
class UnassignedRecord:
    """An unmatched or unreadable record, as one person may see it."""

    record: Record
    """For a viewer it has no key, value or headers. A long value is cut short."""
    size: int
    """The size of the whole value, in bytes."""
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
    """Return one page of the `unmatched` or the `unreadable` records, newest first, and the next page's cursor.

    No definition says what such a record holds, so a viewer sees none of its content. `reveal` is for operators, and
    is audited.
    """
    if reveal:
        actor.require(Role.OPERATOR)
        audit.record(actor, "reveal", outcome)
    current_page = page(StoredRecord.objects.filter(saga__isnull=True, outcome=outcome).only("id"), limit, cursor)
    # They are read one at a time, since these are the records that may be huge.
    rows = (row for stored in current_page.items for row in record_rows.by_id([stored.pk]))
    return [_redacted_sample(definitions, actor, row, reveal=reveal) for row in rows], current_page.next


def _redacted_sample(definitions: ActiveDefinitions, actor: Actor, row: RecordRow, *, reveal: bool) -> UnassignedRecord:
    record = row.record
    if not actor.may(Role.OPERATOR):
        record = replace(record, key=None, value=None, headers=())
    elif not reveal:
        record = Redactor(definitions.with_retired, [record], everything=True).record(record)
    if record.value:
        record = replace(record, value=record.value[:_SAMPLE_BYTES])
    return UnassignedRecord(record, size=len(row.record.value or b""), reason=row.reason)


def unassigned_record_rows(outcome: str, topic: str, limit: int, cursor: str | None) -> Page[StoredRecord]:
    """Return one page of the `unmatched` or the `unreadable` records, newest first and without their content."""
    records = StoredRecord.objects.filter(saga__isnull=True, outcome=outcome).defer("key", "value", "headers")
    if topic:
        records = records.filter(stream__in=list(Stream.objects.filter(topic=topic)))
    return page(records.prefetch_related("stream"), limit, cursor)
