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
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import in_force
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.reading import finding_queries
from saga_monitor.services.reading.evidence import evidence
from saga_monitor.services.reading.saga_queries import judged
from saga_monitor.services.reading.timeline import EventShower, ShownEvent
from saga_monitor.store.models import Finding, Saga
from saga_monitor.store.paging import page
from saga_monitor.web.identity import actor_of
from saga_monitor.web.pages.entries import RecordEntry
from saga_monitor.web.pages.links import link
from saga_monitor.web.pages.live_page import Ask, live_page, on, refusing
from saga_monitor.web.pages.sentences import finding_sentence, finding_title

_PAGE = 8
_ANYONE = Actor("anyone", "viewer")


@dataclass(frozen=True)
class Described:
    finding: Finding
    saga: Saga
    title: str
    sentence: str
    proof: str
    """HTML."""


@live_page("findings.html", on("findings"))
def findings(ask: Ask) -> dict[str, Any]:
    saga_type, kind, status = ask.get("type"), ask.get("finding"), ask.get("status") or "new"
    wanted = finding_queries.findings(saga_type, kind, status)
    found = page(wanted, _PAGE, ask.get("cursor"))
    sagas = Saga.objects.defer("ledger").in_bulk([finding.saga_id for finding in found.items])
    counts = finding_queries.finding_counts()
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
    sentence, proof = _explained(saga, finding.kind, (saga.version, in_force().version))
    return Described(finding, saga, finding_title(finding.kind), sentence, proof)


@lru_cache(maxsize=256)
def _explained(saga: Saga, kind: str, _versions: object) -> tuple[str, str]:
    """Kept for as long as the saga and the definitions are unchanged."""
    definition, _, verdict = judged(saga)
    if verdict is None:
        return finding_sentence(kind), ""
    events = EventShower(_ANYONE, saga).show(evidence(saga, verdict, kind))
    shown = [
        RecordEntry(event, result=_result(definition, event) if kind == "duplicate_step" else "") for event in events
    ]
    proof = render_to_string("parts/proof.html", {"entries": shown})
    return finding_sentence(kind, verdict.findings.get(kind, ())), proof


def _result(definition: Definition, shown: ShownEvent) -> str:
    """Read from the record as it is shown, so that a hidden result stays hidden."""
    for event in in_force().catalog_for(definition.name).read(shown.record).events:
        for field in (field for route in event.routes for field in route.results if field):
            if event.definition is definition and (text := field_text(field, event.record, event.value)):
                return f"{field.path} = {text}"
    return ""


@require_POST
@refusing
def acknowledge(request: HttpRequest, row_id: int) -> HttpResponse:
    finding_queries.acknowledge(actor_of(request), row_id)
    messages.success(request, "The finding is acknowledged.")
    return _back(request)


@require_POST
@refusing
def acknowledge_all(request: HttpRequest) -> HttpResponse:
    saga_type, kind, newest = (request.POST.get(name, "") for name in ("type", "finding", "newest"))
    if not (newest.isdecimal() and len(newest) < 19):
        raise InvalidError("Say which is the newest finding to acknowledge.")
    count = finding_queries.acknowledge_all(actor_of(request), saga_type, kind, int(newest))
    messages.success(request, "One finding is acknowledged." if count == 1 else f"{count:,} findings are acknowledged.")
    return _back(request)


def _back(request: HttpRequest) -> HttpResponse:
    url = request.POST.get("back", "")
    return HttpResponseRedirect(url if url_has_allowed_host_and_scheme(url, None) else link("findings"))
