"""Serves the audit log and its exports."""

from contextlib import suppress
from typing import Any, NamedTuple

from django.http import HttpRequest
from django.http.response import HttpResponseBase

from saga_monitor.domain.times import Micros, iso, parse_instant
from saga_monitor.live.changes import Subject
from saga_monitor.services.audit import AuditFilter, action_names, count_parts, runs_of_entries
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.outbox.outcomes import SendResult, results_of_entries
from saga_monitor.store.models import AuditEntry
from saga_monitor.store.paging import page
from saga_monitor.web.live.page import PageRequest, live_page, page_request_of, refresh_on, renders_refusals
from saga_monitor.web.rendering.exports import export_audit
from saga_monitor.web.rendering.links import link, saga_url
from saga_monitor.web.views.definitions.wording import describe_audited_change
from saga_monitor.web.views.forms import CursorForm, PageForm, TextField

_PAGE_SIZE = 50
_UNTIL = "until"
_BULK_PAGES = {"bulk-retries": "bulk", "bulk-resends": "bulk-resend"}


class AuditFilterForm(PageForm):
    """Parses the fields of an `AuditFilter`, which checks the times itself."""

    actor = TextField(strip=True)
    action = TextField(strip=True)
    target = TextField(strip=True)
    since = TextField(strip=True)
    until = TextField(strip=True)
    part_of = TextField(strip=True)


class Row(NamedTuple):
    """Holds what the page shows of one entry."""

    entry: AuditEntry
    url: str
    run: int | None
    details: str
    until: Micros | None
    """When a snooze ends. It is kept apart from `details`, so that the browser can show it in the viewer's zone."""
    result: SendResult | None
    parts: int
    """For an action on many sagas, how many it has been done to."""


# An entry never changes, but the outcome of its send does, with its letter or its saga.
@live_page("audit/list.html", refresh_on(Subject.AUDIT, Subject.LETTERS, Subject.SAGAS))
def audit(page_request: PageRequest) -> dict[str, Any]:
    """List the audit entries that fit the filters, newest first, with what came of each send.

    An action on many sagas takes one row. Its entry for each shows where the filters ask for such an entry.
    """
    params = page_request.params
    audit_filter = AuditFilter(**AuditFilterForm.parse(params), as_typed=True)
    rows = audit_filter.rows()
    if not (audit_filter.part_of or audit_filter.target or audit_filter.action):
        rows = rows.filter(part_of=None)
    entries = page(rows, _PAGE_SIZE, CursorForm.parse(params)["cursor"])
    results = results_of_entries(active_definitions(), entries.items)
    runs = runs_of_entries(entries.items)
    parts = count_parts(entries.items)
    return {
        "rows": [
            Row(
                entry,
                _target_url(entry, runs.get(entry.pk)),
                runs.get(entry.pk),
                _describe_details(entry),
                parse_instant(entry.details.get(_UNTIL)),
                results.get(entry.pk),
                parts.get(entry.uid, 0),
            )
            for entry in entries.items
        ],
        "next": entries.next,
        "since": _with_zone(audit_filter.since),
        "until": _with_zone(audit_filter.until),
        "action_names": action_names(),
        "filtered": any(params.get(name) for name in AuditFilterForm.base_fields),
    }


@renders_refusals
def export(request: HttpRequest, file_format: str) -> HttpResponseBase:
    """Download every audit entry that fits the filters, as `csv` or `jsonl`."""
    form = AuditFilterForm.parse(page_request_of(request).params)
    return export_audit(request, AuditFilter(**form, as_typed=True), file_format)


def _with_zone(time: str) -> str:
    """Spell a filter's time in UTC. A browser would read one that names no zone as local."""
    instant = parse_instant(time) if time else None
    return "" if instant is None else iso(instant)


def _target_url(entry: AuditEntry, run: int | None) -> str:
    """Return the URL of what the entry acted on, or an empty string if that has no page."""
    if entry.letter_id:
        return link("letter", entry.letter_id)
    if entry.saga_type:
        return saga_url(entry.saga_type, entry.saga_external_id or "", run)
    collection, _, target_id = entry.target.partition("/")
    if collection == "definitions" and target_id:
        version = entry.details.get("version")
        return link("definition-version", target_id, version) if version else link("definition", target_id)
    url_name = _BULK_PAGES.get(collection)
    return link(url_name, target_id) if url_name else ""


def _describe_details(entry: AuditEntry) -> str:
    """Put the entry's details that are not empty on one line.

    An entry is never rewritten, so one from another release may lack a detail, or have a value that is unknown here.
    """
    if entry.action in ("apply_definition", "retire_definition"):
        with suppress(KeyError, ValueError):
            return describe_audited_change(entry.details)
    parts = []
    for name, value in entry.details.items():
        if value and name != _UNTIL:
            text = ", ".join(map(str, value)) if isinstance(value, list) else value
            parts.append(f"{name.replace('_', ' ')}: {text}")
    return " · ".join(parts)
