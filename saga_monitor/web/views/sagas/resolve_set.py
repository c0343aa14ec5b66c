"""Previews and confirms the resolution of a set of sagas, and dismisses the offer to close the old ones."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, QueryDict
from django.shortcuts import render
from django.views.decorators.http import require_POST, require_safe

from saga_monitor.domain.roles import Role
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.resolve_sagas import (
    SKIP_EXPLANATIONS,
    ResolvedSagas,
    ResolveSkip,
    preview_resolve_sagas,
    resolve_sagas,
)
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.sagas.filter_parser import filter_params
from saga_monitor.services.sagas.old_sagas import dismiss_old_sagas
from saga_monitor.store.models import Saga
from saga_monitor.web.live.page import renders_refusals
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import counted
from saga_monitor.web.views.actions import Done, page_action, report, require_role
from saga_monitor.web.views.forms import FlagField, ReasonForm, ResolutionForm
from saga_monitor.web.views.sagas.selection_form import SagaSelectionForm, needs_sagas, origin_url
from saga_monitor.web.views.sagas.sentences import finding_title

# Enough to tell whether the selection is the one that was meant, and few enough to keep the button in sight.
_EXAMPLES = 5
_MAX_STEPS = 8
_OLD_REASON = "Stuck before the monitor began"


class PreviewForm(SagaSelectionForm):
    include_in_flight = FlagField()


class ConfirmationForm(PreviewForm, ReasonForm, ResolutionForm):
    """Parses the form that the preview page posts."""


@needs_sagas
@require_safe
@renders_refusals
def preview(request: HttpRequest) -> HttpResponse:
    """Show what resolving the selected sagas would close, and ask for the outcome and the reason."""
    actor = require_role(request, Role.OPERATOR)
    form = PreviewForm.parse(request.GET)
    selection = form["selection"]
    found = preview_resolve_sagas(active_definitions(), actor, selection, include_in_flight=form["include_in_flight"])
    examples = Saga.objects.filter(id__in=found.row_ids[:_EXAMPLES]).select_related("series").order_by("id")
    waiting_at = found.waiting_at.most_common(_MAX_STEPS)
    skips_in_flight = found.skipped_because[ResolveSkip.IN_FLIGHT]
    context = {
        "selection": selection,
        "carried": form["carried"] | ({"include_in_flight": "true"} if form["include_in_flight"] else {}),
        "as_of": found.as_of,
        "filters": list(filter_params(selection.saga_filter).items()) if selection.saga_filter else [],
        "preview": found,
        "count": len(found.row_ids),
        "waiting_at": waiting_at,
        "elsewhere": found.waiting_at.total() - sum(count for _, count in waiting_at),
        "new_findings": [(finding_title(kind), count) for kind, count in found.new_findings.most_common()],
        "skips": [(SKIP_EXPLANATIONS[why], count) for why, count in found.skipped_because.most_common()],
        "skips_in_flight": skips_in_flight,
        "with_in_flight_url": link("sagas-resolve", **form["carried"], include_in_flight="true"),
        "resolve_warning": found.warnings.sentence,
        "examples": examples.defer("summary", "bookkeeping"),
        "reason": _OLD_REASON if selection.old else "",
        "origin_url": origin_url(selection),
    }
    return render(request, "sagas/resolve_set.html", context)


@require_POST
@renders_refusals
def confirm(request: HttpRequest) -> HttpResponse:
    """Resolve the sagas that the preview counted, and go back to where they were chosen."""
    actor = require_role(request, Role.OPERATOR)
    form = ConfirmationForm.parse(request.POST)
    selection = form["selection"]
    if not selection.as_of:
        raise InvalidError("Preview the sagas before you resolve them.")
    result = resolve_sagas(
        active_definitions(),
        actor,
        selection,
        form["reason"],
        outcome=form["outcome"],
        include_in_flight=form["include_in_flight"],
    )
    if result.row_ids:
        sentence = f"You resolved {counted(len(result.row_ids), 'saga')}.{_skips(result)}"
        report(request, Done(sentence, result.warnings.sentence))
    else:
        messages.error(request, f"Nothing was resolved.{_skips(result)}")
    return HttpResponseRedirect(origin_url(selection))


@page_action("overview")
def dismiss_old(actor: Actor, _data: QueryDict) -> str:
    dismiss_old_sagas(actor)
    return "The old sagas stay stuck. You can still resolve them from the list of sagas."


def _skips(result: ResolvedSagas) -> str:
    return "".join(
        f" {count:,} skipped: {SKIP_EXPLANATIONS[why]}" for why, count in result.skipped_because.most_common()
    )
