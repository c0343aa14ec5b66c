"""The findings, each with the records that prove it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.loader import render_to_string
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_POST

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.originals import field_text
from saga_monitor.domain.roles import Role
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.sagas import findings as finding_service
from saga_monitor.services.sagas.evidence import evidence
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.services.sagas.timeline import RedactedEvents, TimelineEvent
from saga_monitor.store.models import Finding, Saga
from saga_monitor.store.paging import page
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import PageRequest, live_page, on, refusing
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.sagas.sentences import finding_sentence, finding_title
from saga_monitor.web.views.sagas.timeline import RecordEntry

_PAGE = 8
_ANYONE = Actor("anyone", Role.VIEWER)


@dataclass(frozen=True)
class Described:
    finding: Finding
    saga: Saga
    title: str
    sentence: str
    proof: str
    """HTML."""


@live_page("findings.html", on("findings"))
def findings(page_request: PageRequest) -> dict[str, Any]:
    saga_type, kind, status = page_request.get("type"), page_request.get("finding"), page_request.get("status") or "new"
    wanted = finding_service.findings(saga_type, kind, status)
    found = page(wanted, _PAGE, page_request.get("cursor"))
    sagas = Saga.objects.defer("bookkeeping").in_bulk([finding.saga_id for finding in found.items])
    counts = finding_service.finding_counts()
    chosen = [count for count in counts if saga_type in ("", count.type) and kind in ("", count.kind)]
    new, acknowledged = sum(count.new for count in chosen), sum(count.acknowledged for count in chosen)
    totals = {"new": new, "acknowledged": acknowledged, "all": new + acknowledged}
    return {
        "heading": finding_title(kind) if kind else "All kinds",
        "status": status,
        "totals": totals,
        "total": totals[status],
        "groups": [(count, finding_title(count.kind)) for count in counts],
        "findings": [described(each, sagas[each.saga_id]) for each in found.items if each.saga_id in sagas],
        "next": found.next,
    }


def described(finding: Finding, saga: Saga) -> Described:
    sentence, proof = _explained(saga, finding.kind, (saga.version, active_definitions().version))
    return Described(finding, saga, finding_title(finding.kind), sentence, proof)


@lru_cache(maxsize=256)
def _explained(saga: Saga, kind: str, _versions: object) -> tuple[str, str]:
    """Kept for as long as the saga and the definitions are unchanged."""
    definition, _, verdict = judge_stored(active_definitions(), saga)
    if verdict is None:
        return finding_sentence(kind), ""
    events = RedactedEvents(active_definitions(), _ANYONE, saga).show(
        evidence(active_definitions(), saga, verdict, kind)
    )
    shown = [
        RecordEntry(event, result=_result(definition, event) if kind == "duplicate_step" else "") for event in events
    ]
    proof = render_to_string("parts/proof.html", {"entries": shown})
    return finding_sentence(kind, verdict.findings.get(kind, ())), proof


def _result(definition: Definition, shown: TimelineEvent) -> str:
    """Read from the record as it is shown, so that a hidden result stays hidden."""
    for event in active_definitions().catalog_for(definition.name).read(shown.record).events:
        for field in (field for route in event.routes for field in route.results if field):
            if event.definition is definition and (text := field_text(field, event.record, event.value)):
                return f"{field.path} = {text}"
    return ""


@require_POST
@refusing
def acknowledge(request: HttpRequest, row_id: int) -> HttpResponse:
    finding_service.acknowledge(actor_of(request), row_id)
    messages.success(request, "The finding is acknowledged.")
    return _back(request)


@require_POST
@refusing
def acknowledge_all(request: HttpRequest) -> HttpResponse:
    saga_type, kind, newest = (request.POST.get(name, "") for name in ("type", "finding", "newest"))
    if not (newest.isdecimal() and len(newest) < 19):
        raise InvalidError("Say which is the newest finding to acknowledge.")
    count = finding_service.acknowledge_all(actor_of(request), saga_type, kind, int(newest))
    messages.success(request, "One finding is acknowledged." if count == 1 else f"{count:,} findings are acknowledged.")
    return _back(request)


def _back(request: HttpRequest) -> HttpResponse:
    url = request.POST.get("back", "")
    return HttpResponseRedirect(url if url_has_allowed_host_and_scheme(url, None) else link("findings"))
