"""Serves the list of findings, each with the records that prove it, and acknowledges them."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from django.views.decorators.http import require_POST

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.originals import field_text
from saga_monitor.domain.proof import REPEATED_SIGNALS, Proof, beyond, items_by_step
from saga_monitor.domain.roles import Role
from saga_monitor.live.changes import Subject
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import ConflictError
from saga_monitor.services.sagas import findings as finding_service
from saga_monitor.services.sagas.evidence import evidence
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.services.sagas.timeline import RedactedEvents, TimelineEvent
from saga_monitor.store.columns import split_proof
from saga_monitor.store.models import Finding, Saga
from saga_monitor.store.paging import page
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import PageRequest, live_page, refresh_on, renders_refusals
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import join_names, step_with_items
from saga_monitor.web.views.actions import redirect_back
from saga_monitor.web.views.sagas.forms import AcknowledgeAllForm, FindingListForm
from saga_monitor.web.views.sagas.sentences import finding_sentence, finding_title
from saga_monitor.web.views.sagas.timeline import RecordEntry

_PAGE_SIZE = 8
"""It is small, because each finding comes with its records."""

_TWICE = 2

_ANY_VIEWER = Actor("anyone", Role.VIEWER)
"""Evidence is cached for all viewers, so it is rendered for the lowest role."""


@dataclass(frozen=True)
class ExplainedFinding:
    finding: Finding
    saga: Saga
    title: str
    sentence: str
    evidence_html: str
    acknowledged: str = ""
    """For one that is new again, what it concerned when it was acknowledged."""
    news: str = ""
    """For one that is new again, what has been added since."""


@live_page("sagas/findings.html", refresh_on(Subject.FINDINGS))
def findings(page_request: PageRequest) -> dict[str, Any]:
    """List the findings that fit the filters, beside the number of new ones of each kind and saga type."""
    form = FindingListForm.parse(page_request.params)
    saga_type = form["type"]
    kind = form["finding"]
    finding_page = page(finding_service.findings(saga_type, kind, form["status"]), _PAGE_SIZE, form["cursor"])
    sagas = Saga.objects.select_related("series").in_bulk([finding.saga_id for finding in finding_page.items])

    counts = finding_service.finding_counts()
    selected_counts = [count for count in counts if saga_type in ("", count.type) and kind in ("", count.kind)]
    new = sum(count.new for count in selected_counts)
    acknowledged = sum(count.acknowledged for count in selected_counts)
    totals = {"new": new, "acknowledged": acknowledged, "all": new + acknowledged}
    return {
        "filters": form,
        "heading": finding_title(kind) if kind else "All kinds",
        "status_tabs": [(status, f"{status.capitalize()} {total:,}") for status, total in totals.items()],
        "total": totals[form["status"]],
        "kinds": [(count, finding_title(count.kind)) for count in counts],
        "findings": [
            explain_finding(finding, sagas[finding.saga_id])
            for finding in finding_page.items
            if finding.saga_id in sagas
        ],
        "next": finding_page.next,
    }


@require_POST
@renders_refusals
def acknowledge(request: HttpRequest, row_id: int) -> HttpResponse:
    try:
        finding_service.acknowledge(actor_of(request), row_id)
        messages.success(request, "The finding is acknowledged.")
    except ConflictError as refusal:
        messages.error(request, str(refusal))
    return redirect_back(request, link("findings"))


@require_POST
@renders_refusals
def acknowledge_all(request: HttpRequest) -> HttpResponse:
    """Acknowledge the findings that fit the filters, up to the newest one that the operator saw."""
    form = AcknowledgeAllForm.parse(request.POST)
    count = finding_service.acknowledge_all(actor_of(request), form["type"], form["finding"], form["newest"])
    if count:
        subject = "One finding is" if count == 1 else f"{count:,} findings are"
        messages.success(request, f"{subject} acknowledged.")
    else:
        messages.warning(request, "Nothing was acknowledged: those findings have changed since the page showed them.")
    return redirect_back(request, link("findings"))


def explain_finding(finding: Finding, saga: Saga) -> ExplainedFinding:
    """Add to a finding its title, a sentence on what happened, and the records that prove it."""
    versions = (saga.version, active_definitions().version)
    acknowledged = split_proof(finding.acknowledged_proof)
    sentence, evidence_html = _sentence_and_evidence(saga, finding.kind, acknowledged, versions)
    explained = ExplainedFinding(finding, saga, finding_title(finding.kind), sentence, evidence_html)
    if finding.acknowledged_at or not finding.earlier_acknowledged_at:
        return explained
    news = beyond(split_proof(finding.proof), acknowledged)
    return replace(explained, acknowledged=_describe(acknowledged), news=_describe(news))


def _describe(proof: Proof) -> str:
    """Name a proof's steps and items, with the number of results where it is more than the finding's title says."""
    names = []
    for step, items in items_by_step(proof).items():
        counts = {fault.results for fault in proof if fault.step == step}
        amount = f"up to {max(counts)}" if len(counts) > 1 else str(max(counts))
        results = f" with {amount} different results" if max(counts) > _TWICE else ""
        names.append(step_with_items(step, items) + results)
    return join_names(names)


@lru_cache(maxsize=256)
def _sentence_and_evidence(saga: Saga, kind: str, acknowledged: Proof, _versions: object) -> tuple[str, str]:
    """Render a finding's sentence and records. `_versions` keeps them cached until the saga or a definition changes."""
    definitions = active_definitions()
    definition, _, verdict = judge_stored(definitions, saga)
    if verdict is None:
        return finding_sentence(kind, {}), ""
    subjects, record_ids = evidence(definitions, saga, verdict, kind, acknowledged)
    events = RedactedEvents(definitions, _ANY_VIEWER, saga).show(record_ids)
    events.sort(key=lambda event: (event.time, event.rank))
    shows_results = kind in REPEATED_SIGNALS
    entries = [RecordEntry(event, result=_step_result(definition, event) if shows_results else "") for event in events]
    evidence_html = render_to_string("sagas/parts/evidence.html", {"entries": entries})
    return finding_sentence(kind, subjects), evidence_html


def _step_result(definition: Definition, redacted_event: TimelineEvent) -> str:
    """Return the step's `result` as `path = value`. It is read from the redacted record, so a hidden one stays so."""
    catalog = active_definitions().catalog_of(definition)
    for event in catalog.read(redacted_event.record).events:
        if event.definition is not definition:
            continue
        result_fields = (field for route in event.routes for field in route.results if field)
        for field in result_fields:
            if text := field_text(field, event.record, event.value):
                return f"{field.path} = {text}"
    return ""
