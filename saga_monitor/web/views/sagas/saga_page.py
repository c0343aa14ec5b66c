"""Serves one saga's page, and resolves or reopens a saga."""

from collections.abc import Callable
from typing import Any

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.views.decorators.http import require_POST

from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.roles import Role
from saga_monitor.domain.shape import ENDED_STATES
from saga_monitor.domain.spellings import fold_id
from saga_monitor.domain.verdict import Verdict
from saga_monitor.live.changes import Changes, Subject
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.clock_warnings import clock_warnings
from saga_monitor.services.dead_letters.failures import step_error
from saga_monitor.services.dead_letters.reopen import reopen_stored_saga
from saga_monitor.services.dead_letters.resolve import debts, is_resolvable, resolve_stored_saga
from saga_monitor.services.dead_letters.warnings import late_answer_warning, saga_resolution_warning
from saga_monitor.services.definition_changes.versions import is_being_rebuilt
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.ingest.set_aside import incomplete_sagas
from saga_monitor.services.sagas.listing import business_keys
from saga_monitor.services.sagas.other_runs import runs_around
from saga_monitor.services.sagas.queries import find_saga, judge_stored, runs_of
from saga_monitor.services.sagas.signal_records import SignalKey, SignalRecords
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.services.sagas.tries import count_tries
from saga_monitor.store import clock, outage_rows
from saga_monitor.store.models import AuditEntry, DeadLetter, Saga
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import Concern, PageRequest, live_page, renders_refusals
from saga_monitor.web.live.params import with_params
from saga_monitor.web.rendering.links import ID_IN_QUERY, link, url_of_saga
from saga_monitor.web.views.actions import Done, report, report_refusal
from saga_monitor.web.views.forms import ReasonForm, ResolutionForm
from saga_monitor.web.views.sagas.blockage import Blockage, blockage_of
from saga_monitor.web.views.sagas.facts import saga_facts
from saga_monitor.web.views.sagas.findings import ExplainedFinding, explain_finding
from saga_monitor.web.views.sagas.flow_map import saga_map
from saga_monitor.web.views.sagas.forms import ResolveSagaForm, SagaPageForm
from saga_monitor.web.views.sagas.items import item_table
from saga_monitor.web.views.sagas.progress import saga_progress
from saga_monitor.web.views.sagas.story import Situation, failure_signals, saga_story
from saga_monitor.web.views.sagas.timeline import TimelinePage, load_timeline
from saga_monitor.web.views.sagas.waterfall import waterfall

_MAX_LETTERS = 20
"""The letters stand above the timeline, and must not push it out of reach."""


class _ChangedSagas:
    """Remembers which sagas the latest changes name, so that they are gathered once for all the open pages."""

    def __init__(self) -> None:
        self._changes: Changes | None = None
        self._keys: set[tuple[str, str]] = set()

    def keys_in(self, changes: Changes) -> set[tuple[str, str]]:
        if self._changes is not changes:
            self._keys = {(change.type, fold_id(change.id)) for change in changes.sagas}
            self._changes = changes
        return self._keys


_changed_sagas = _ChangedSagas()


def _refresh_on_own_changes(page_request: PageRequest, saga_type: str, saga_id: str) -> Concern:
    """Have a saga's page rendered again only when a run of its id changes, or a cause or a definition does."""
    key = (saga_type, fold_id(_external_id(saga_id, SagaPageForm.parse(page_request.params))))
    subjects = {Subject.CAUSES, Subject.DEFINITIONS}
    return lambda changes: not subjects.isdisjoint(changes.subjects) or key in _changed_sagas.keys_in(changes)


@live_page("sagas/saga.html", _refresh_on_own_changes, urgent=True)
def saga(page_request: PageRequest, saga_type: str, saga_id: str) -> dict[str, Any]:
    """Show what became of a saga: in a sentence, on the map, against its deadlines, and record by record."""
    form = SagaPageForm.parse(page_request.params)
    actor = page_request.actor
    definitions = active_definitions()
    stored = _find_run(saga_type, _external_id(saga_id, form), form)
    outages = outage_rows.read()
    definition, summary, verdict = judge_stored(definitions, stored, outages)
    if verdict is None:
        raise ConflictError("This saga is being rebuilt under a changed definition. Look again in a moment.")

    newest_first = form["order"] == "newest"
    timeline = load_timeline(actor, stored, form["cursor"], newest_first=newest_first)
    waiting_letters, closed_letters = _latest_letters(stored)
    records = SignalRecords(definitions, stored, verdict)
    progress = saga_progress(definition, verdict)
    blockage = blockage_of(stored, summary)
    tries = count_tries(records)
    items = item_table(definition, verdict, progress, blockage, tries, search=form["item"], page=form["item_page"])
    item_rows = items.rows if items else []
    failures = [*failure_signals(progress), *(row.failure for row in item_rows if row.failure)]
    errors = _errors(actor, stored, records, failures, timeline)
    situation = Situation(definition, verdict, progress, blockage, tries, errors)

    keys = business_keys(definitions, stored)
    findings = _findings(stored)
    resolvable = is_resolvable(stored)
    may_resolve = resolvable and actor.may(Role.OPERATOR)
    return {
        **_staying_on_run(page_request, stored),
        **_version_of(definitions, stored),
        "saga": stored,
        "facts": saga_facts(definitions, stored, verdict),
        "ended_as": stored.state if stored.state in ENDED_STATES else "",
        "runs": runs_around(stored),
        "verdict": verdict,
        "story": saga_story(situation, waiting_letters, _resolution(stored)),
        "map": saga_map(situation),
        "item_table": items,
        "item_rows": [(row, errors.get(row.failure, "") if row.failure else "") for row in item_rows],
        "tries": tries,
        "waterfall": waterfall(definition, verdict, progress, clock.now(), outages),
        "timeline": timeline,
        "order": "newest" if newest_first else "",
        "letters": [(letter, step_error(definitions, letter)) for letter in waiting_letters + closed_letters],
        "late_answers": [(letter, warning) for letter in closed_letters if (warning := late_answer_warning(letter))],
        "clock_warnings": clock_warnings(definitions, stored, verdict),
        "lacks_record": stored.pk in incomplete_sagas(definitions),
        "findings": findings,
        "new_findings": [item for item in findings if not item.finding.acknowledged_at],
        "newest_finding": max((item.finding.pk for item in findings), default=0),
        # A key whose value is hidden is left out, since its link would give the value away.
        "keys": [key for key in keys if timeline.mask(key.value) == key.value],
        "trace_url": next(filter(None, (entry.trace_url for entry in timeline.record_entries)), ""),
        "hides_fields": bool(definition.redact),
        "debts": debts(definition, verdict),
        "resend_url": _resend_url(stored, verdict, blockage),
        "resolvable": resolvable,
        "resolve_warning": saga_resolution_warning(definitions, stored, verdict) if may_resolve else "",
    }


@require_POST
@renders_refusals
def resolve(request: HttpRequest, row_id: int) -> HttpResponse:
    """Resolve a saga and go back to its page, which says how that went."""

    def act(stored: Saga, reason: str) -> Done:
        newest_finding = ResolveSagaForm.parse(request.POST)["newest"]
        outcome = ResolutionForm.parse(request.POST)["outcome"]
        resolve_stored_saga(actor_of(request), stored, reason, newest_finding, outcome=outcome)
        return Done("The saga is resolved.", saga_resolution_warning(active_definitions(), stored))

    return _act_on_saga(request, row_id, act)


@require_POST
@renders_refusals
def reopen(request: HttpRequest, row_id: int) -> HttpResponse:
    """Undo a saga's resolution and go back to its page."""

    def act(stored: Saga, reason: str) -> Done:
        reopen_stored_saga(actor_of(request), stored, reason)
        return Done("The saga's resolution is undone.")

    return _act_on_saga(request, row_id, act)


def find_saga_by_row(row_id: int) -> Saga:
    """Return the saga with this primary key, or raise `NotFoundError`."""
    stored = Saga.objects.filter(pk=row_id).first()
    if stored is None:
        raise NotFoundError("This saga is no longer stored.")
    return stored


def _act_on_saga(request: HttpRequest, row_id: int, act: Callable[[Saga, str], Done]) -> HttpResponse:
    """Run an action with the posted reason, and lead to the saga's page with its result or its refusal."""
    stored = find_saga_by_row(row_id)
    reason = ReasonForm.parse(request.POST)["reason"]
    try:
        report(request, act(stored, reason))
    except (ConflictError, InvalidError) as refusal:
        report_refusal(request, refusal)
    return HttpResponseRedirect(url_of_saga(stored))


def _external_id(id_in_path: str, form: dict[str, Any]) -> str:
    """Take the saga's id from the path or the query, wherever `saga_url` put it."""
    if id_in_path == ID_IN_QUERY and form["id"] is not None:
        return str(form["id"])
    return id_in_path


def _find_run(saga_type: str, saga_id: str, form: dict[str, Any]) -> Saga:
    if form["row"] is None:
        return find_saga(saga_type, saga_id, form["run"])
    stored = runs_of(saga_type, saga_id).filter(pk=form["row"]).first()
    if stored is None:
        raise NotFoundError("This run is no longer stored.")
    return stored


def _version_of(definitions: ActiveDefinitions, stored: Saga) -> dict[str, Any]:
    """Say which version of its definition the saga is on, and whether it may yet leave an earlier one."""
    latest = definitions.covering(stored.type, stored.definition_version).types[stored.type].number
    version = stored.definition_version or latest
    return {
        "version": version,
        "latest_version": latest,
        "may_move_on": version < latest and is_being_rebuilt(stored.type),
    }


def _staying_on_run(page_request: PageRequest, stored: Saga) -> dict[str, Any]:
    """Make the page's links to itself, and its live updates, name the run that it shows.

    Its dialogs act on that run's row. So it must go on showing that row when a later run begins, and also when an
    earlier one is read late and changes its number.
    """
    if stored.run is None:
        return {}
    return {
        "page_request": with_params(page_request, run=stored.run, row=None),
        "live_url": with_params(page_request, run=None, row=stored.pk).url,
    }


def _latest_letters(stored: Saga) -> tuple[list[DeadLetter], list[DeadLetter]]:
    """Return the saga's waiting letters, and as many of its closed ones as there is room for."""
    letters = stored.letters.order_by("-last_at")
    waiting = list(letters.exclude(status__in=CLOSED_STATUSES)[:_MAX_LETTERS]) if stored.dead_letters else []
    closed = list(letters.filter(status__in=CLOSED_STATUSES)[: _MAX_LETTERS - len(waiting)])
    return waiting, closed


def _resolution(stored: Saga) -> AuditEntry | None:
    """Return the audit entry that says who resolved the saga and why, if anyone did."""
    if not stored.resolved_at:
        return None
    return audit.entries_of_saga(stored).filter(action="resolve_saga").last()


def _findings(stored: Saga) -> list[ExplainedFinding]:
    if not stored.findings:
        return []
    return [explain_finding(finding, stored) for finding in stored.finding_rows.order_by("kind")]


def _errors(
    actor: Actor, stored: Saga, records: SignalRecords, failures: list[SignalKey], timeline: TimelinePage
) -> dict[SignalKey, str]:
    """Return the error of each of these signals. Records on this page of the timeline are not redacted again.

    That is the first error of a failure that begins a rollback, and the latest of one that may be tried again.
    """
    retriable = {name for name, step in records.definition.steps.items() if step.retriable}
    repeatable = [key for key in failures if key.signal != "failed" or key.step in retriable]
    events = records.first([key for key in failures if key not in repeatable]) | records.latest(repeatable)
    errors = {entry.event.id: entry.event.error for entry in timeline.record_entries}
    if elsewhere := [event.stored_as for event in events.values() if event.stored_as not in errors]:
        errors |= {
            event.id: event.error for event in RedactedEvents(active_definitions(), actor, stored).show(elsewhere)
        }
    return {key: errors.get(event.stored_as, "") for key, event in events.items()}


def _resend_url(stored: Saga, verdict: Verdict, blockage: Blockage) -> str:
    """Return where the page's Re-send button leads, or an empty string if the saga is offered none."""
    if stored.stuck and not stored.dead_letters:
        return link("letters-resend", stored.pk)
    for step in verdict.shape.waiting:
        if items := blockage.resendable_items(verdict, step):
            return link("letters-resend", stored.pk, step=step, item=items[0])
    return ""
