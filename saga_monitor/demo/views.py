"""The Demo page. Anyone who is signed in sees it, and an operator works its switches."""

from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import TypeVar

from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils.html import format_html
from django.views.decorators.http import require_POST, require_safe

from participants import catalog
from participants.chassis import database
from participants.chassis.faults import MEANINGS, Fault, Kind
from participants.controls import HIGHEST_RATE, LONGEST_DELAY, BadSwitch, Controls
from participants.incidents import INCIDENTS
from saga_monitor.domain.roles import Role
from saga_monitor.services.errors import ForbiddenError
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.rendering.links import link, saga_url

Choice = TypeVar("Choice")

_PLACES_TO_LOOK = {
    "refund-outage": ("Dead letters", "letters", {}),
    "shipment-hang": ("Stuck sagas", "sagas", {"stuck": "true"}),
    "double-charge": ("Findings", "findings", {}),
}


@cache
def _controls() -> Controls:
    return Controls(database.connect(settings.PARTICIPANTS_DATABASE_URL))  # type: ignore[misc]


@require_safe
def page(request: HttpRequest) -> HttpResponse:
    faults = _controls().faults()
    on = {(fault.service, fault.kind): fault for fault in faults}
    context = {
        "may_switch": actor_of(request).may(Role.OPERATOR),
        "incidents": [
            (INCIDENTS[name], INCIDENTS[name].is_under_way(faults), title, link(page_name, **filters))
            for name, (title, page_name, filters) in _PLACES_TO_LOOK.items()
        ],
        "saga_types": list(catalog.SAGAS),
        "rate": f"{_controls().rate():g}",
        "highest_rate": HIGHEST_RATE,
        "longest_delay": LONGEST_DELAY,
        "usual_delay": round(Fault.seconds),
        "kinds": [(kind.replace("-", " "), MEANINGS[kind]) for kind in Kind],
        "faults_on": len(faults),
        "services": [
            (service, [(kind, kind in catalog.faults_of(service), on.get((service, kind))) for kind in Kind])
            for service in sorted(catalog.SERVICES)
        ],
    }
    return render(request, "demo/demo.html", context)


def _switch(act: Callable[[HttpRequest], str | None]) -> Callable[[HttpRequest], HttpResponse]:
    """`act` may return the id of the part of the page to go back to."""

    @require_POST
    @wraps(act)
    def view(request: HttpRequest) -> HttpResponse:
        try:
            actor_of(request).require(Role.OPERATOR)
            part = act(request)
        except (ForbiddenError, BadSwitch) as refusal:
            status = refusal.status if isinstance(refusal, ForbiddenError) else 422
            return render(request, "refused.html", {"heading": "Nothing was switched", "cause": refusal}, status=status)
        return redirect(reverse("demo") + (f"#{part}" if part else ""))

    return view


@_switch
def start_saga(request: HttpRequest) -> None:
    saga = _choose(catalog.SAGAS, request.POST.get("type", ""))
    saga_id = _controls().start(saga)
    address = saga_url(saga.name, saga_id)
    messages.success(request, format_html('Started {} <a href="{}">{}</a>.', saga.name, address, saga_id))


@_switch
def set_rate(request: HttpRequest) -> None:
    rate = _number(request, "rate")
    _controls().set_rate(rate)
    messages.success(request, f"The traffic's rate is now {rate:g} a second." if rate else "The traffic is paused.")


@_switch
def switch_fault(request: HttpRequest) -> str:
    if "clear" in request.POST:
        _controls().switch_all_off()
        return "faults"
    service, _, name = (request.POST.get("on") or request.POST.get("off", "")).partition(" ")
    kind = _choose({kind.value: kind for kind in Kind}, name)
    if "on" in request.POST:
        share = 1 if kind is Kind.DOWN else _number(request, "percent") / 100
        _controls().switch_on(Fault(service, kind, share=share, seconds=_number(request, "seconds")))
    else:
        _controls().switch_off(Fault(service, kind))
    return "faults"


@_switch
def switch_incident(request: HttpRequest) -> None:
    if "end" in request.POST:
        _choose(INCIDENTS, request.POST.get("end", "")).end(_controls())
        messages.success(request, "The outage is over.")
    else:
        incident = _choose(INCIDENTS, request.POST.get("start", ""))
        incident.start(_controls())
        messages.warning(request, f"{incident.title}. {incident.where_to_look}")


def _choose(choices: Mapping[str, Choice], name: str) -> Choice:
    if name not in choices:
        raise BadSwitch(f"{name!r} is none of {', '.join(choices)}")
    return choices[name]


def _number(request: HttpRequest, name: str) -> float:
    try:
        return float(request.POST.get(name, ""))
    except ValueError:
        raise BadSwitch(f"Give a number for {name}") from None
