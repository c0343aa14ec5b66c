"""An admin edits a letter's value or topic, sees the diff, and sends it."""

from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render

from saga_monitor.domain.roles import Role
from saga_monitor.domain.values import fingerprint
from saga_monitor.services.dead_letters.edit import (
    Edit,
    diff_of,
    edit_and_retry,
    editable_text,
    preview_edit,
    topics_for,
)
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import find_letter
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.outbox.retry_content import outgoing_of
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.live.page import refusing
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.dead_letters.forms import operator_of


@refusing
def edit(request: HttpRequest, letter_id: int) -> HttpResponse:
    """Only what was previewed is sent: a later change to the form leads to another preview."""
    actor, form = operator_of(request, Role.ADMIN), request.POST
    revealed = "reveal" in form or "revealed" in form
    view = LetterView(active_definitions(), actor, find_letter(letter_id), reveal=revealed)
    text = form.get("value")
    # A browser sends every line break as CR LF.
    typed = text.replace("\r\n", "\n") if text is not None else None
    as_shown = editable_text(view)
    unchanged = typed is None or typed == (as_shown or "").replace("\r\n", "\n")
    wanted = Edit(None if unchanged else typed, form.get("topic", ""))
    context: dict[str, Any] = {
        "letter": view.letter,
        "view": view,
        "text": as_shown if typed is None else typed,
        "topics": topics_for(view.definitions, view.letter),
        "topic": wanted.topic or view.preview().topic,
        "revealed": revealed,
        "reason": form.get("reason", ""),
        "seen": fingerprint(typed, wanted.topic),
        "may_act": True,
    }
    try:
        if "topic" in form:
            context["preview"], context["diff"] = preview_edit(actor, view, wanted)
        if form.get("send") == context["seen"]:
            edit_and_retry(actor, view, wanted, context["reason"], force=form.getlist("risks"))
            messages.success(request, "The retry is queued with your changes. The letter keeps its original.")
            return HttpResponseRedirect(link("letter", letter_id))
        if "send" in form:
            context["problem"] = "Nothing was sent: you changed the form after the preview. Here is the new one."
    except (ConflictError, InvalidError) as refusal:
        context["problem"] = str(refusal)
    return render(request, "letters/edit.html", context)


@refusing
def sent(request: HttpRequest, letter_id: int, send_id: int) -> HttpResponse:
    view = LetterView(active_definitions(), actor_of(request), find_letter(letter_id))
    send = view.letter.sends.filter(pk=send_id).first()
    if send is None:
        raise NotFoundError("This letter has no such retry.")
    diff = diff_of(view, outgoing_of(send)) if view.original else []
    return render(request, "letters/sent.html", {"letter": view.letter, "view": view, "send": send, "diff": diff})
