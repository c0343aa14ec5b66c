"""Serves one dead letter's page, and what its buttons do."""

from typing import Any

from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import render

from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.live.changes import Subject
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters import triage
from saga_monitor.services.dead_letters.failures import step_error
from saga_monitor.services.dead_letters.history import history_of
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import find_letter
from saga_monitor.services.dead_letters.reopen import reopen_letter
from saga_monitor.services.dead_letters.resolve import debts, resolve_letter
from saga_monitor.services.dead_letters.retry import retry_letter
from saga_monitor.services.dead_letters.warnings import late_answer_warning, resolution_warning
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.store import clock
from saga_monitor.store.bulk_item_rows import holding_bulks
from saga_monitor.store.models import Saga
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import PageRequest, live_page, refresh_on, renders_refusals
from saga_monitor.web.views.actions import Done, page_action
from saga_monitor.web.views.dead_letters.forms import CommentForm, ResolveForm, RetryForm
from saga_monitor.web.views.forms import ReasonForm
from saga_monitor.web.views.sagas.timeline import load_timeline


@live_page("dead_letters/letter.html", refresh_on(Subject.LETTERS, Subject.BULKS, Subject.SAGAS))
def letter(page_request: PageRequest, letter_id: int) -> dict[str, Any]:
    """Show a letter's error, what a retry would send, its history, and its saga if it has one."""
    dead_letter = find_letter(letter_id)
    view = LetterView(active_definitions(), page_request.actor, dead_letter)
    context = {
        "letter": dead_letter,
        "view": view,
        "preview": view.preview(),
        "history": history_of(active_definitions(), dead_letter),
        "waiting": dead_letter.status not in CLOSED_STATUSES,
        "step_error": step_error(active_definitions(), dead_letter),
        "late_answer": late_answer_warning(dead_letter),
        "resolve_warning": resolution_warning(active_definitions(), [letter_id]),
        "snoozed": (dead_letter.snoozed_until or 0) > clock.now(),
        "bulk_id": holding_bulks([letter_id]).get(letter_id),
    }
    saga = Saga.objects.filter(pk=dead_letter.saga_id).first() if dead_letter.saga_id else None
    if saga is None:
        return context
    definition, summary, verdict = judge_stored(active_definitions(), saga)
    blocked = summary.blocked_steps.get(dead_letter.key)
    return context | {
        "undoing": bool(blocked and blocked.undoing),
        "saga": saga,
        "timeline": load_timeline(page_request.actor, saga, "", newest_first=True),
        "debts": debts(definition, verdict) if verdict else [],
    }


@renders_refusals
def whole(request: HttpRequest, letter_id: int) -> HttpResponse:
    """Show a letter with nothing cut short. A POST also reveals the hidden fields, and is audited."""
    revealed = request.method == "POST"
    view = LetterView(active_definitions(), actor_of(request), find_letter(letter_id), reveal=revealed)
    return render(request, "dead_letters/whole.html", {"letter": view.letter, "view": view, "revealed": revealed})


@page_action("letter")
def retry(actor: Actor, data: QueryDict, letter_id: int) -> Done:
    form = RetryForm.parse(data)
    retry_letter(actor, letter_id, force=form["risks"], reason=form["reason"])
    return Done("You asked for a retry. The letter's status below shows what has come of it.", is_pending=True)


@page_action("letter")
def resolve(actor: Actor, data: QueryDict, letter_id: int) -> Done:
    form = ResolveForm.parse(data)
    resolve_letter(actor, letter_id, form["reason"], close_saga=form["close_saga"], outcome=form["outcome"])
    return Done("The letter is resolved.", resolution_warning(active_definitions(), [letter_id]))


@page_action("letter")
def reopen(actor: Actor, data: QueryDict, letter_id: int) -> Done:
    reopen_letter(actor, letter_id, ReasonForm.parse(data)["reason"])
    saga_is_resolved = Saga.objects.filter(letters=letter_id, resolved_at__isnull=False).exists()
    warning = "Its saga is still resolved: reopen that on its own page." if saga_is_resolved else ""
    return Done("The letter's resolution is undone.", warning)


@page_action("letter")
def comment(actor: Actor, data: QueryDict, letter_id: int) -> str:
    triage.comment(actor, letter_id, CommentForm.parse(data)["text"])
    return "Your comment is added."
