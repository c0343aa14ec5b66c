"""Letters and audit entries as CSV and JSON Lines. Neither holds a record's content."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from saga_monitor.services.audit import AuditFilter, audit_entry_object
from saga_monitor.services.dead_letters.queries import LetterFilter, letter_object
from saga_monitor.store.paging import M, page
from saga_monitor.web.rendering.downloads import csv_download, jsonl_download

_CHUNK = 500
_LETTER_COLUMNS = (
    *("id", "status", "saga_type", "saga_id", "step", "original_topic", "error", "attempts", "group"),
    *("first_at", "last_at", "send_problem", "claimed_by", "snoozed_until"),
)
_AUDIT_COLUMNS = ("time", "actor", "action", "target", "reason", "details", "id")


def export_letters(request: HttpRequest, wanted: LetterFilter, kind: str) -> HttpResponseBase:
    objects = map(letter_object, _every(wanted.rows()))
    if kind == "jsonl":
        return jsonl_download(request, "dead-letters.jsonl", objects)
    flat = (each | {f"saga_{name}": value for name, value in (each["saga"] or {}).items()} for each in objects)
    return _as_csv(request, "dead-letters.csv", _LETTER_COLUMNS, flat)


def export_audit(request: HttpRequest, wanted: AuditFilter, kind: str) -> HttpResponseBase:
    objects = map(audit_entry_object, _every(wanted.rows()))
    if kind == "jsonl":
        return jsonl_download(request, "audit.jsonl", objects)
    return _as_csv(
        request, "audit.csv", _AUDIT_COLUMNS, (it | {"details": json.dumps(it["details"])} for it in objects)
    )


def _as_csv(
    request: HttpRequest, name: str, columns: Sequence[str], rows: Iterator[dict[str, Any]]
) -> HttpResponseBase:
    return csv_download(request, name, columns, ([row.get(column) for column in columns] for row in rows))


def _every(rows: QuerySet[M]) -> Iterator[M]:
    found = page(rows, _CHUNK, None)
    yield from found.items
    while found.next:
        found = page(rows, _CHUNK, found.next)
        yield from found.items
