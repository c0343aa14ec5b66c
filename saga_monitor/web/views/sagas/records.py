"""Whole records, revealed fields and dumps. A GET hides what is under `redact`; a POST reveals it, and is audited."""

from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import render
from django.views.decorators.http import require_POST

from saga_monitor.config.dumps import dump_line
from saga_monitor.domain.roles import Role
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.sagas.records import saga_records, shown_record
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.store.models import StoredRecord
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import refusing
from saga_monitor.web.rendering.downloads import download
from saga_monitor.web.views.sagas.saga_page import saga_of_row
from saga_monitor.web.views.sagas.timeline import entries


@refusing
def record(request: HttpRequest, row_id: int) -> HttpResponse:
    stored = StoredRecord.objects.defer("key", "value", "headers").filter(pk=row_id).first()
    if stored is None:
        raise NotFoundError("This record is no longer stored.")
    actor, revealed = actor_of(request), request.method == "POST"
    hides = any(definition.redact for definition in active_definitions().known.values())
    context = {
        "stored": stored,
        "shown": shown_record(active_definitions(), actor, stored, reveal=revealed),
        "revealed": revealed,
        "may_reveal": hides and actor.may(Role.OPERATOR) and not revealed,
    }
    return render(request, "record.html", context)


@require_POST
@refusing
def reveal(request: HttpRequest, row_id: int) -> HttpResponse:
    saga, order = saga_of_row(row_id), request.POST.get("order", "")
    shown = entries(
        actor_of(request), saga, request.POST.get("cursor", ""), newest_first=order == "newest", reveal=True
    )
    return render(request, "revealed.html", {"saga": saga, "entries": shown, "order": order, "expanded": True})


@refusing
def dump(request: HttpRequest, row_id: int) -> HttpResponseBase:
    saga = saga_of_row(row_id)
    shower = RedactedEvents(active_definitions(), actor_of(request), saga, reveal=request.method == "POST")
    name = f"{saga.type}-{saga.external_id[:60]}.jsonl"
    return download(request, name, "application/x-ndjson", map(dump_line, saga_records(shower, saga)))
