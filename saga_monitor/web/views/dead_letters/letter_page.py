"""One dead letter's page, and what its buttons do."""

from typing import Any

from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import render

from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters import triage
from saga_monitor.services.dead_letters.history import history_of
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import find_letter
from saga_monitor.services.dead_letters.resolve import debts, resolve_letter
from saga_monitor.services.dead_letters.retry import holding_bulks, retry_letter
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.store import clock
from saga_monitor.store.models import Saga
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import PageRequest, live_page, on, refusing
from saga_monitor.web.views.dead_letters.forms import acting
from saga_monitor.web.views.sagas.timeline import entries


@live_page("letters/letter.html", on("letters", "bulks", "sagas"))
def letter(page_request: PageRequest, letter_id: int) -> dict[str, Any]:
    found = find_letter(letter_id)
    view = LetterView(active_definitions(), page_request.actor, found)
    context = {
        "letter": found,
        "view": view,
        "preview": view.preview(),
        "history": history_of(active_definitions(), found),
        "waiting": found.status not in CLOSED_STATUSES,
        "snoozed": (found.snoozed_until or 0) > clock.now(),
        "bulk_id": holding_bulks([letter_id]).get(letter_id),
    }
    saga = Saga.objects.filter(pk=found.saga_id).first() if found.saga_id else None
    if saga is None:
        return context
    definition, _, verdict = judge_stored(active_definitions(), saga)
    return context | {
        "saga": saga,
        "entries": entries(page_request.actor, saga, "", newest_first=True),
        "debts": debts(definition, verdict) if verdict else [],
    }


@refusing
def whole(request: HttpRequest, letter_id: int) -> HttpResponse:
    """With nothing cut short. A POST also reveals the hidden fields, and is audited."""
    revealed = request.method == "POST"
    view = LetterView(active_definitions(), actor_of(request), find_letter(letter_id), reveal=revealed)
    return render(request, "letters/whole.html", {"letter": view.letter, "view": view, "revealed": revealed})


@acting("letter")
def retry(actor: Actor, form: QueryDict, letter_id: int) -> str:
    retry_letter(actor, letter_id, force=form.getlist("risks"), reason=form.get("reason", ""))
    return "The retry is queued. The letter counts as recovered only when its step answers."


@acting("letter")
def resolve(actor: Actor, form: QueryDict, letter_id: int) -> str:
    resolve_letter(actor, letter_id, form.get("reason", ""), close_saga="close_saga" in form)
    return "The letter is resolved."


@acting("letter")
def comment(actor: Actor, form: QueryDict, letter_id: int) -> str:
    triage.comment(actor, letter_id, form.get("text", ""))
    return "Your comment is added."
