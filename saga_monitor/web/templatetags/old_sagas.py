"""Provides the tag that a template gets with `{% load old_sagas %}`."""

from typing import Any

from django import template

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.old_sagas import count_old_sagas

register = template.Library()


@register.inclusion_tag("overview/parts/old_sagas.html", takes_context=True)
def old_sagas(context: template.Context) -> dict[str, Any]:
    """Offer to close the sagas that were stuck before the monitor began. It is empty where there are none."""
    return {"old": count_old_sagas(active_definitions()), "may_act": context["may_act"]}
