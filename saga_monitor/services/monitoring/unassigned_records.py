"""Reads the content of the records that belong to no saga: the unmatched ones and the unreadable ones."""

from dataclasses import dataclass

from django.db.models import QuerySet
from msgspec.structs import replace

from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import record_rows
from saga_monitor.store.models import StoredRecord, Stream
from saga_monitor.store.models.records import SAMPLE
from saga_monitor.store.paging import Page, page
from saga_monitor.store.record_rows import RecordRow

# This much of a value is enough to recognise it, and keeps a page of huge records small.
_SAMPLE_BYTES = 16 * 1024
# While there are samples, this many of the latest whole records are listed with them.
_WHOLE_BESIDE_SAMPLES = 1000


@dataclass(frozen=True)
class UnassignedRecord:
    """An unmatched or unreadable record, as one person may see it."""

    record: Record
    """For a viewer it has no key, value or headers. A long value is cut short."""
    size: int
    """The size of the whole value, in bytes."""
    reason: str


def stored_with_outcome(outcome: str) -> QuerySet[StoredRecord]:
    """Select the `unreadable` records, or the `unmatched` ones together with the samples."""
    unassigned = StoredRecord.objects.filter(saga__isnull=True)
    with_outcome = unassigned.filter(outcome=outcome)
    if outcome != "unmatched":
        return with_outcome
    samples = unassigned.filter(outcome=SAMPLE)
    if not samples.exists():
        return with_outcome
    # The index gives only one outcome in order, and the whole records may be millions.
    latest = with_outcome.order_by("-id").values_list("id", flat=True)[:_WHOLE_BESIDE_SAMPLES]
    return unassigned.filter(id__in=[*samples.values_list("id", flat=True), *latest])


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
    current_page = page(stored_with_outcome(outcome).only("id"), limit, cursor)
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
    records = stored_with_outcome(outcome).defer("key", "value", "headers")
    if topic:
        records = records.filter(stream__in=list(Stream.objects.filter(topic=topic)))
    return page(records.prefetch_related("stream"), limit, cursor)
