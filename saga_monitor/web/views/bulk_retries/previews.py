"""Serves the previews of a bulk retry and of a bulk re-send, and starts what they show."""

import uuid
from collections.abc import Callable
from typing import Any

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render
from django.views.decorators.http import require_POST, require_safe

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE
from saga_monitor.domain.roles import Role
from saga_monitor.domain.values import fingerprint
from saga_monitor.services.bulk_actions import control
from saga_monitor.services.bulk_actions.plan import Plan
from saga_monitor.services.bulk_actions.resend_plan import preview_bulk_resend
from saga_monitor.services.bulk_actions.retry_plan import preview_bulk
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import find_letter
from saga_monitor.services.dead_letters.resend import preview_resend
from saga_monitor.services.dead_letters.warnings import BULK_RESEND_WARNING, bulk_caution
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.idempotency import run_once
from saga_monitor.services.outbox.enqueue import require_sending
from saga_monitor.services.sagas.filter_parser import filter_params
from saga_monitor.store.models import BulkRetry
from saga_monitor.web.live.page import renders_refusals
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.actions import confirms_by_get, require_role
from saga_monitor.web.views.bulk_retries.forms import StartForm, StartResendForm
from saga_monitor.web.views.bulk_retries.pages import URL_NAMES, explain_skips
from saga_monitor.web.views.dead_letters.forms import SelectionForm
from saga_monitor.web.views.sagas.saga_page import find_saga_by_row
from saga_monitor.web.views.sagas.selection_form import SagaSelectionForm, needs_sagas, origin_url


@confirms_by_get
@renders_refusals
def preview_retries(request: HttpRequest) -> HttpResponse:
    """Show what a bulk retry of the selected letters would send and skip, with the form that starts it."""
    actor = require_role(request, Role.OPERATOR)
    selection = SelectionForm.parse(request.POST or request.GET)["selection"]
    require_sending()
    definitions = active_definitions(fresh=True)
    plan = preview_bulk(definitions, selection)
    context = _plan_context(plan) | {
        "selection": selection,
        "claims": [(name, count) for name, count in plan.claims.most_common() if name != actor.name],
        "first": LetterView(definitions, actor, find_letter(plan.order[0])) if plan.order else None,
    }
    return render(request, "bulk_retries/preview.html", context)


@needs_sagas
@require_safe
@renders_refusals
def preview_resends(request: HttpRequest) -> HttpResponse:
    """Show what a bulk re-send for the selected sagas would send and skip, with the form that starts it."""
    actor = require_role(request, Role.OPERATOR)
    form = SagaSelectionForm.parse(request.GET)
    selection = form["selection"]
    require_sending()
    definitions = active_definitions(fresh=True)
    plan = preview_bulk_resend(definitions, actor, selection)
    context = _plan_context(plan) | {
        "selection": selection,
        "carried": form["carried"],
        "filters": list(filter_params(selection.saga_filter).items()) if selection.saga_filter else [],
        "origin_url": origin_url(selection),
        "warning": BULK_RESEND_WARNING,
        "steps": plan.steps.most_common(),
        "compensations": plan.compensations.most_common(),
    }
    if plan.order:
        first = plan.order[0]
        saga = find_saga_by_row(first.saga_id)
        _, shown = preview_resend(definitions, actor, saga, first.step, first.item)
        context |= {"first_saga": saga, "first_record": shown.record}
    return render(request, "bulk_retries/resend_preview.html", context)


@require_POST
@renders_refusals
def start_retries(request: HttpRequest) -> HttpResponse:
    require_role(request, Role.OPERATOR)
    return _start_once(request, StartForm.parse(request.POST), control.start_bulk)


@require_POST
@renders_refusals
def start_resends(request: HttpRequest) -> HttpResponse:
    require_role(request, Role.OPERATOR)
    form = StartResendForm.parse(request.POST)
    if not form["selection"].as_of:
        raise InvalidError("Preview the sagas before you re-send for them.")
    return _start_once(request, form, control.start_bulk_resend)


def _start_once(request: HttpRequest, form: dict[str, Any], start: Callable[..., BulkRetry]) -> HttpResponse:
    """Start a bulk action and go to its page. A form that is sent twice leads to the same one."""
    actor = require_role(request, Role.OPERATOR)

    def start_and_get_url() -> str:
        definitions = active_definitions(fresh=True)
        bulk = start(definitions, actor, form["selection"], form["rate"], form["canary"], form["reason"])
        return link(URL_NAMES[bulk.kind], bulk.pk)

    return HttpResponseRedirect(run_once(actor, form["once"], fingerprint(request.path), start_and_get_url))


def _plan_context(plan: Plan[Any]) -> dict[str, Any]:
    return {
        "plan": plan,
        "words": plan.kind,
        "as_of": plan.as_of,
        "caution": bulk_caution(plan.cautions, plan.kind),
        "destinations": plan.destinations.most_common(),
        "skips": explain_skips(plan.kind, plan.skipped_because),
        "rate": f"{DEFAULT_RATE:g}",
        "canary": DEFAULT_CANARY,
        "idempotency_key": uuid.uuid4().hex,
    }
