"""Provides the tag that a template gets with `{% load causes %}`."""

from typing import Any

from django import template

from saga_monitor.services.sagas.causes import causes_of
from saga_monitor.store.models import Saga
from saga_monitor.web.rendering.causes import CAUSE_WORDINGS

register = template.Library()


@register.inclusion_tag("sagas/parts/causes.html")
def stuck_causes(saga: Saga) -> dict[str, Any]:
    """Say why a saga is stuck at each step that it waits for, and what to do. It is empty for any other saga."""
    causes = causes_of([saga])[saga.pk]
    return {
        "saga_key": (saga.type, saga.external_id),
        "causes": [(found, CAUSE_WORDINGS[found.cause.kind]) for found in causes],
    }
