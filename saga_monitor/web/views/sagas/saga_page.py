"""One saga's page."""

from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.views.decorators.http import require_POST

from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.verdict import Verdict
from saga_monitor.live.changes import Changes
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.resolve import debts, resolve_saga
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.sagas.evidence import failures
from saga_monitor.services.sagas.listing import business_keys
from saga_monitor.services.sagas.queries import find_saga, judge_stored
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.store import clock
from saga_monitor.store.models import AuditEntry, Saga
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import Concern, PageRequest, live_page, refusing
from saga_monitor.web.rendering.links import saga_url
from saga_monitor.web.views.sagas.findings import described
from saga_monitor.web.views.sagas.flow_map import saga_map
from saga_monitor.web.views.sagas.sentences import story
from saga_monitor.web.views.sagas.timeline import Entries, RecordEntry, entries
from saga_monitor.web.views.sagas.waterfall import waterfall

_MOST_LETTERS = 20


class _Changed:
    """The sagas of the latest changes, gathered once for all the open pages."""

    changes: Changes | None = None
    keys: set[tuple[str, str]] = set()


def _own_changes(page_request: PageRequest, saga_type: str, saga_id: str) -> Concern:
    key = saga_type, _id_of(page_request, saga_id)

    def concerned(changes: Changes) -> bool:
        if _Changed.changes is not changes:
            _Changed.changes, _Changed.keys = changes, {(each.type, each.id) for each in changes.sagas}
        return key in _Changed.keys

    return concerned


@live_page("saga.html", _own_changes, urgent=True)
def saga(page_request: PageRequest, saga_type: str, saga_id: str) -> dict[str, Any]:
    found = find_saga(saga_type, _id_of(page_request, saga_id))
    definition, _, verdict = judge_stored(active_definitions(), found)
    if verdict is None:
        raise ConflictError("This saga is being rebuilt under a changed definition. Look again in a moment.")
    shown = entries(
        page_request.actor, found, page_request.get("cursor"), newest_first=page_request.get("order") == "newest"
    )
    own_letters = found.letters.order_by("-last_at")
    waiting = list(own_letters.exclude(status__in=CLOSED_STATUSES)[:_MOST_LETTERS]) if found.dead_letters else []
    closed = list(own_letters.filter(status__in=CLOSED_STATUSES)[: _MOST_LETTERS - len(waiting)])
    resolutions = AuditEntry.objects.filter(
        saga_external_id=found.external_id, saga_type=found.type, action="resolve_saga"
    )
    resolution = resolutions.last() if found.resolved_at else None
    records = [item for item in shown.items if isinstance(item, RecordEntry)]
    return {
        "saga": found,
        "verdict": verdict,
        "story": story(
            definition, verdict, waiting, _failure_text(page_request.actor, found, verdict, shown), resolution
        ),
        "map": saga_map(definition, verdict, {letter.step for letter in waiting}),
        "waterfall": waterfall(definition, verdict, clock.now()),
        "entries": shown,
        "letters": waiting + closed,
        "findings": [described(each, found) for each in found.finding_rows.order_by("kind")] if found.findings else [],
        "keys": [key for key in business_keys(active_definitions(), found) if shown.mask(key.value) == key.value],
        "trace_url": next(filter(None, (entry.trace_url for entry in records)), ""),
        "hides": bool(definition.redact),
        "debts": debts(definition, verdict),
        "resolvable": found.state != "resolved"
        and (found.state in OPEN_STATES or found.dead_letters or found.findings),
    }


@require_POST
@refusing
def resolve(request: HttpRequest, row_id: int) -> HttpResponse:
    found = saga_of_row(row_id)
    try:
        resolve_saga(actor_of(request), found.type, found.external_id, request.POST.get("reason", ""))
        messages.success(request, "The saga is resolved.")
    except (ConflictError, InvalidError) as refusal:
        messages.error(request, str(refusal))
    return HttpResponseRedirect(saga_url(found.type, found.external_id))


def saga_of_row(row_id: int) -> Saga:
    if found := Saga.objects.filter(pk=row_id).first():
        return found
    raise NotFoundError("This saga is no longer stored.")


def _id_of(page_request: PageRequest, in_path: str) -> str:
    """See `links.saga_url`."""
    return page_request.get("id") if in_path == "-" and "id" in page_request.params else in_path


def _failure_text(actor: Actor, found: Saga, verdict: Verdict, shown: Entries) -> str:
    ids = failures(active_definitions(), found, verdict)
    on_page = {item.event.id: item.event for item in shown.items if isinstance(item, RecordEntry)}
    events = (
        [on_page[id_] for id_ in ids]
        if on_page.keys() >= set(ids)
        else RedactedEvents(active_definitions(), actor, found).show(ids)
    )
    return next((event.error for event in events if event.error), "")
