"""Exports dead letters and audit entries as CSV or JSON Lines, in the API's shapes and with no record's content."""

import json
from collections.abc import Iterator
from decimal import Decimal

from django.db.models import QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from saga_monitor.services.audit import AuditFilter
from saga_monitor.services.dead_letters.listing import SagaValues, every_letter
from saga_monitor.services.dead_letters.queries import LetterFilter
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.filter_parser import FIELD
from saga_monitor.services.sagas.particulars import field_paths
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.store.paging import M, page
from saga_monitor.web.rendering.downloads import csv_download, jsonl_download
from saga_monitor.web.schemas.audit import AuditEntryObject
from saga_monitor.web.schemas.dead_letters import ListedLetter

# An export of any length holds only this many rows in memory.
_ROWS_PER_QUERY = 500

# These are fields of the schemas. The order is spelt out, because scripts may read a CSV file by position.
_LETTER_COLUMNS = (
    "id",
    "status",
    "saga_type",
    "saga_id",
    "step",
    "original_topic",
    "error",
    "attempts",
    "group",
    "first_at",
    "last_at",
    "send_problem",
    "claimed_by",
    "snoozed_until",
    "answer",
    "saga_run",
    "items",
    "amount",
    "currency",
)
_AUDIT_COLUMNS = (
    "time",
    "actor",
    "action",
    "target",
    "reason",
    "details",
    "id",
    "actor_kind",
    "outcome",
    "problem",
    "run",
    "saga_type",
    "saga_id",
    "part_of",
)


def export_letters(request: HttpRequest, letter_filter: LetterFilter, file_format: str) -> HttpResponseBase:
    """Stream the matching dead letters in the filter's order. `file_format` is `jsonl` or `csv`."""
    definitions = active_definitions()
    chunks = every_letter(letter_filter)
    letters = (letter for chunk in chunks for letter in ListedLetter.from_letters(definitions, chunk))
    if file_format == "jsonl":
        return jsonl_download(request, "dead-letters.jsonl", (letter.model_dump() for letter in letters))
    paths = field_paths(definitions, SagaFilter(letter_filter.type))
    header = [*_LETTER_COLUMNS, *(FIELD + path for path in paths)]
    return csv_download(request, "dead-letters.csv", header, (_letter_row(letter, paths) for letter in letters))


def export_audit(request: HttpRequest, audit_filter: AuditFilter, file_format: str) -> HttpResponseBase:
    """Stream the matching audit entries, newest first. `file_format` is `jsonl` or `csv`."""
    definitions = active_definitions()
    chunks = _pages(audit_filter.rows())
    entries = (entry for chunk in chunks for entry in AuditEntryObject.from_entries(definitions, chunk))
    if file_format == "jsonl":
        return jsonl_download(request, "audit.jsonl", (entry.model_dump() for entry in entries))
    return csv_download(request, "audit.csv", _AUDIT_COLUMNS, map(_audit_row, entries))


def _letter_row(letter: ListedLetter, paths: list[str]) -> list[object]:
    """Return a letter's CSV cells, with its saga spread over several columns and its items as JSON text."""
    cells = letter.model_dump()
    cells["saga_type"] = letter.saga.type if letter.saga else None
    cells["saga_id"] = letter.saga.id if letter.saga else None
    cells["saga_run"] = letter.saga.run if letter.saga else None
    cells["items"] = json.dumps(letter.items) if letter.items else ""
    # As text, a negative amount would get an apostrophe, and a spreadsheet would leave it out of a sum.
    cells["amount"] = letter.amount and Decimal(letter.amount)
    fields = SagaValues(None, letter.search, letter.dimensions).fields
    return [*(cells[column] for column in _LETTER_COLUMNS), *(fields.get(path) for path in paths)]


def _audit_row(entry: AuditEntryObject) -> list[object]:
    """Return an audit entry's CSV cells, with its details as JSON text."""
    cells = entry.model_dump()
    cells["details"] = json.dumps(entry.details)
    cells["run"] = entry.run
    return [cells[column] for column in _AUDIT_COLUMNS]


def _pages(rows: QuerySet[M]) -> Iterator[list[M]]:
    """Yield every row, newest first, one page at a time."""
    cursor = None
    while True:
        current_page = page(rows, _ROWS_PER_QUERY, cursor)
        yield current_page.items
        cursor = current_page.next
        if not cursor:
            return
