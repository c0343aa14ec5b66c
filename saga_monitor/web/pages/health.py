"""The monitor's own state, and the records that it could not use."""

from typing import Any

from django.conf import settings

from saga_monitor.services.errors import InvalidError
from saga_monitor.services.health import health
from saga_monitor.services.reading.intake import TopicIntake, intake, set_aside_records
from saga_monitor.store.models import StoredDefinition
from saga_monitor.web.pages.live_page import Ask, live_page, on

_OUTCOMES = ("unreadable", "unmatched")
_SAMPLES, _PAGE = 5, 50


@live_page("health.html", on("sagas"))
def health_page(ask: Ask) -> dict[str, Any]:
    state = health()
    return {
        "health": state,
        "max_lag": settings.MONITOR.max_lag,
        "topics": sorted(intake(state), key=lambda topic: not _is_troubled(topic)),
        "samples": {outcome: set_aside_records(outcome, "", _SAMPLES, None).items for outcome in _OUTCOMES},
        "definitions": StoredDefinition.objects.defer("attachments").order_by("retired", "name"),
    }


@live_page("set_aside.html", on())
def set_aside(ask: Ask) -> dict[str, Any]:
    outcome = ask.get("outcome") or _OUTCOMES[0]
    if outcome not in _OUTCOMES:
        raise InvalidError(f"The outcome must be {' or '.join(_OUTCOMES)}.")
    found = set_aside_records(outcome, ask.get("topic"), _PAGE, ask.get("cursor"))
    return {"outcome": outcome, "outcomes": _OUTCOMES, "page": found}


def _is_troubled(topic: TopicIntake) -> bool:
    lagging = topic.health and (topic.health.problem or topic.health.lag > settings.MONITOR.max_lag)
    return bool(lagging or topic.missed or topic.unreadable)
