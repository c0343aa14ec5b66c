"""Claims, snoozes and resolves a selection: one letter, the ticked letters or a whole group."""

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, QueryDict
from django.shortcuts import render

from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import HOUR
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters import triage
from saga_monitor.services.dead_letters.queries import find_letter
from saga_monitor.services.dead_letters.resolve import preview_resolve, resolve_letters, resolve_warning
from saga_monitor.services.dead_letters.warnings import resolution_warning
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import ConflictError
from saga_monitor.web.live.page import renders_refusals
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import counted
from saga_monitor.web.views.actions import Done, confirms_by_get, page_action, report, require_role
from saga_monitor.web.views.dead_letters.forms import (
    ClaimForm,
    CloseSagaForm,
    ResolveSelectionForm,
    SelectionForm,
    SnoozeForm,
)


@page_action("letters")
def claim(actor: Actor, data: QueryDict) -> str:
    form = ClaimForm.parse(data)
    count = triage.claim(actor, form["selection"], take_over=form["take_over"])
    if not count:
        raise ConflictError("Nothing was claimed: these letters are yours already, or closed.")
    return f"You claimed {counted(count, 'letter')}."


@page_action("letters")
def unclaim(actor: Actor, data: QueryDict) -> str:
    count = triage.unclaim(actor, SelectionForm.parse(data)["selection"])
    return f"You released {counted(count, 'letter')}."


@page_action("letters")
def snooze(actor: Actor, data: QueryDict) -> str:
    form = SnoozeForm.parse(data)
    count = triage.snooze(actor, form["selection"], form["hours"] * HOUR)
    if not count:
        raise ConflictError("Nothing was snoozed: these letters are closed.")
    return f"You snoozed {counted(count, 'letter')}."


@page_action("letters")
def wake(actor: Actor, data: QueryDict) -> str:
    count = triage.wake(actor, SelectionForm.parse(data)["selection"])
    return f"You woke {counted(count, 'letter')}."


@confirms_by_get
@renders_refusals
def resolve(request: HttpRequest) -> HttpResponse:
    """Ask for the reason to resolve the selected letters, and resolve them once a POST brings one."""
    actor = require_role(request, Role.OPERATOR)
    form = ResolveSelectionForm.parse(request.POST or request.GET)
    selection = form["selection"]
    # A link may name the letters, but must never resolve them, even with a reason in its query.
    if not request.POST or form["reason"] is None:
        preview = preview_resolve(active_definitions(), selection)
        context = {
            "selection": selection,
            "as_of": preview.as_of,
            "count": len(preview.letter_ids),
            "amounts": preview.amounts,
            "oldest_at": preview.oldest_at,
            "first": find_letter(preview.letter_ids[0]) if preview.letter_ids else None,
            "resolve_warning": resolve_warning(preview.sends_in_kafka),
        }
        return render(request, "dead_letters/resolve_selection.html", context)

    letter_ids = selection.letter_ids()
    sagas = CloseSagaForm.parse(request.POST)
    resolved, skipped = resolve_letters(
        actor, selection, form["reason"], close_sagas=sagas["close_saga"], outcome=sagas["outcome"]
    )
    message = f"You resolved {counted(resolved, 'letter')}."
    if skipped:
        message += f" {skipped:,} skipped: closed already, or being sent just now."
    report(request, Done(message, resolution_warning(active_definitions(), letter_ids)))
    return HttpResponseRedirect(link("letters"))
