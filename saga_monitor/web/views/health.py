"""The monitor's own state, and the records that it could not use."""

from typing import Any

from django.conf import settings

from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.monitoring.health import health
from saga_monitor.services.monitoring.topics import TopicStatistics, topic_statistics, unassigned_record_rows
from saga_monitor.store.models import StoredDefinition
from saga_monitor.web.live.page import PageRequest, live_page, on

_OUTCOMES = ("unreadable", "unmatched")
_SAMPLES, _PAGE = 5, 50


@live_page("health.html", on("sagas"))
def health_page(page_request: PageRequest) -> dict[str, Any]:
    state = health(active_definitions())
    return {
        "health": state,
        "max_lag": settings.MONITOR.max_lag,
        "topics": sorted(topic_statistics(state), key=lambda topic: not _is_troubled(topic)),
        "samples": {outcome: unassigned_record_rows(outcome, "", _SAMPLES, None).items for outcome in _OUTCOMES},
        "definitions": StoredDefinition.objects.defer("attachments").order_by("retired", "name"),
    }


@live_page("set_aside.html", on())
def set_aside(page_request: PageRequest) -> dict[str, Any]:
    outcome = page_request.get("outcome") or _OUTCOMES[0]
    if outcome not in _OUTCOMES:
        raise InvalidError(f"The outcome must be {' or '.join(_OUTCOMES)}.")
    found = unassigned_record_rows(outcome, page_request.get("topic"), _PAGE, page_request.get("cursor"))
    return {"outcome": outcome, "outcomes": _OUTCOMES, "page": found}


def _is_troubled(topic: TopicStatistics) -> bool:
    lagging = topic.health and (topic.health.problem or topic.health.lag > settings.MONITOR.max_lag)
    return bool(lagging or topic.missed or topic.unreadable)
