"""The audit log."""

from typing import Any

from django.http import HttpRequest
from django.http.response import HttpResponseBase

from saga_monitor.services.audit import AuditFilter, action_names
from saga_monitor.store.models import AuditEntry
from saga_monitor.store.paging import page
from saga_monitor.web.live.page import PageRequest, live_page, on, page_request_of, refusing
from saga_monitor.web.rendering.exports import export_audit
from saga_monitor.web.rendering.links import link, saga_url

_PAGE = 50
_FILTERS = ("actor", "action", "target", "since", "until")


@live_page("audit/list.html", on("audit"))
def audit(page_request: PageRequest) -> dict[str, Any]:
    found = page(_filter_of(page_request).rows(), _PAGE, page_request.get("cursor"))
    return {
        "rows": [(action, _target_url(action), _details(action)) for action in found.items],
        "next": found.next,
        "names": action_names(),
        "narrowed": any(map(page_request.get, _FILTERS)),
    }


@refusing
def export(request: HttpRequest, kind: str) -> HttpResponseBase:
    return export_audit(request, _filter_of(page_request_of(request)), kind)


def _filter_of(page_request: PageRequest) -> AuditFilter:
    return AuditFilter(*(page_request.get(name).strip() for name in _FILTERS))


def _target_url(action: AuditEntry) -> str:
    kind, _, number = action.target.partition("/")
    if action.letter_id:
        return link("letter", action.letter_id)
    if action.saga_type:
        return saga_url(action.saga_type, action.saga_external_id or "")
    return link("bulk", number) if kind == "bulk-retries" else ""


def _details(action: AuditEntry) -> str:
    given = ((name, value) for name, value in action.details.items() if value)
    return " · ".join(
        f"{name.replace('_', ' ')}: {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for name, value in given
    )
