"""The preview of a bulk retry, its progress, and the bulk resolve."""

import uuid
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, QueryDict
from django.shortcuts import render
from django.views.decorators.http import require_POST

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE, SKIPS
from saga_monitor.domain.times import SECOND
from saga_monitor.domain.values import fingerprint
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions import control
from saga_monitor.services.bulk_actions.plan import plan_bulk
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import find_letter
from saga_monitor.services.dead_letters.resolve import resolve_letters
from saga_monitor.services.dead_letters.retry import require_sending
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.idempotency import run_once
from saga_monitor.store.models import BulkRetry
from saga_monitor.store.models.bulk_retries import OUTCOMES
from saga_monitor.store.paging import page
from saga_monitor.web.live.page import PageRequest, live_page, on, refusing
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.dead_letters.forms import acting, counted, operator_of, selection_of, whole_number

_PAGE = 30


@refusing
def new(request: HttpRequest) -> HttpResponse:
    actor, selection = operator_of(request), selection_of(request.POST or request.GET)
    require_sending()
    plan = plan_bulk(active_definitions(fresh=True), selection)
    context = _selected(selection) | {
        "plan": plan,
        "destinations": plan.destinations.most_common(),
        "claims": [(name, count) for name, count in plan.claims.most_common() if name != actor.name],
        "skips": _skips(plan.skipped_because),
        "first": LetterView(active_definitions(), actor, find_letter(plan.order[0])) if plan.order else None,
        "rate": f"{DEFAULT_RATE:g}",
        "canary": DEFAULT_CANARY,
        "once": uuid.uuid4().hex,
    }
    return render(request, "letters/bulk_new.html", context)


@require_POST
@refusing
def start(request: HttpRequest) -> HttpResponse:
    """A form that is sent twice leads to the same bulk retry."""
    actor, form = operator_of(request), request.POST
    selection, rate, canary = selection_of(form), _rate(form), whole_number(form.get("canary", ""), "The canary")

    def act() -> str:
        return link(
            "bulk",
            control.start_bulk(
                active_definitions(fresh=True), actor, selection, rate, canary, form.get("reason", "")
            ).pk,
        )

    return HttpResponseRedirect(run_once(actor, form.get("once", ""), fingerprint(request.path), act))


@live_page("letters/bulk.html", on("bulks", "letters"))
def bulk(page_request: PageRequest, bulk_id: int) -> dict[str, Any]:
    found = control.find_bulk(bulk_id)
    items = page(
        control.items_of(found, page_request.get("outcome")), _PAGE, page_request.get("cursor"), newest_first=False
    )
    return {
        "bulk": found,
        "rows": [(item, SKIPS.get(item.skip_reason, "")) for item in items.items],
        "next": items.next,
        "skips": _skips(found.skipped_because),
        "outcomes": OUTCOMES,
        "rate": f"{found.rate:g}",
        "time_left": round(found.waiting / found.rate * SECOND),
    }


@live_page("letters/bulks.html", on("bulks"))
def bulks(page_request: PageRequest) -> dict[str, Any]:
    return {"page": page(BulkRetry.objects.all(), _PAGE, page_request.get("cursor"))}


@acting("bulk")
def pause(actor: Actor, form: QueryDict, bulk_id: int) -> str:
    control.pause_bulk(actor, bulk_id)
    return "It is paused. The answers to what it has sent are still counted."


@acting("bulk")
def resume(actor: Actor, form: QueryDict, bulk_id: int) -> str:
    control.resume_bulk(actor, bulk_id, _rate(form))
    return "You resumed it."


@acting("bulk")
def cancel(actor: Actor, form: QueryDict, bulk_id: int) -> str:
    control.cancel_bulk(actor, bulk_id)
    return "It is cancelled. The letters that it has not sent are free again."


@refusing
def resolve(request: HttpRequest) -> HttpResponse:
    """Asks for the reason, and acts once the form has one."""
    actor, form = operator_of(request), request.POST
    selection = selection_of(form or request.GET)
    if "reason" not in form:
        ids = selection.letter_ids()
        context = _selected(selection) | {"count": len(ids), "first": find_letter(ids[0])}
        return render(request, "letters/bulk_resolve.html", context)
    resolved, skipped = resolve_letters(actor, selection, form.get("reason", ""), close_sagas="close_saga" in form)
    rest = f" {skipped:,} skipped: closed already, or being sent just now." if skipped else ""
    messages.success(request, f"You resolved {counted(resolved)}.{rest}")
    return HttpResponseRedirect(link("letters"))


def _selected(selection: Selection) -> dict[str, Any]:
    return {"group": selection.group, "ids": ",".join(map(str, selection.ids))}


def _skips(counts: dict[str, int]) -> list[tuple[str, int]]:
    return [(words, counts[why]) for why, words in SKIPS.items() if why in counts]


def _rate(form: QueryDict) -> float:
    try:
        return float(form.get("rate", ""))
    except ValueError:
        raise InvalidError("The rate must be a number of letters a second.") from None
